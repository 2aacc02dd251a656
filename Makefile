PYTHON ?= python3
VENV ?= .venv
FLOORS_VENV ?= .venv-floors
PROJECTS := pyproject.toml $(wildcard plugins/*/pyproject.toml examples/*/pyproject.toml)
SET_UP := $(PROJECTS) tools/environment.py tools/declared.py
within = PATH="$(abspath $(1))/bin:$$PATH" OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
RUN := $(call within,$(VENV))

# About a minute of the tests that lean most on other libraries. The first two must stay: the code
# that they test uses private attributes of JAX and of numba.
FLOOR_TESTS := tests/core/api/test_autodiff.py tests/core/linalg/test_kernel_cache.py \
	tests/core/api/test_scipy_method.py tests/core/cli/test_monitors_and_pictures.py \
	tests/core/linalg/test_direct_solvers.py tests/core/linalg/test_multigrid.py tests/core/io \
	tests/core/options tests/core/problem tests/core/solver \
	tests/core/testing/test_conformance_kit.py::test_every_installed_method_conforms \
	tests/test_packaging.py::test_the_example_in_a_readme_needs_only_that_package
BENCHMARK_PACKAGES := cyipopt-wheels dfo-ls optiprofiler pillow piqp scikit-fem scikit-learn

.PHONY: demo test test-slow test-floors lint docs benchmark-environment

# The journal bearing of the manual's Table 1.1: 2.56 million variables.
demo: .venv-demo/ready
	.venv-demo/bin/taofw solve bearing --size 1600

test: $(VENV)/ready
	$(RUN) python -m pytest $(TESTS)

# The costly cells of the table of pathologies.
test-slow: $(VENV)/ready
	$(RUN) python -m pytest -m slow tests/core/optimality

# The warnings are those of an old matplotlib with a new pyparsing.
test-floors: $(FLOORS_VENV)/ready
	$(call within,$(FLOORS_VENV)) PYTHONPATH="$(abspath tools)" python -m pytest -p without_petsc \
		-W ignore::pyparsing.PyparsingDeprecationWarning $(or $(TESTS),$(FLOOR_TESTS))

lint: $(VENV)/ready
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs: $(VENV)/ready
	$(RUN) python tools/options_page.py > docs/options.md
	$(RUN) python tools/tutorial_output.py

benchmark-environment: $(VENV)/ready
	$(RUN) python -m pip install --quiet --constraint constraints.txt $(BENCHMARK_PACKAGES)

.venv-demo/ready: $(SET_UP)
	$(PYTHON) tools/environment.py demo .venv-demo
	touch $@

$(VENV)/ready: $(SET_UP) constraints.txt
	$(PYTHON) tools/environment.py test $(VENV)
	touch $@

$(FLOORS_VENV)/ready: $(SET_UP)
	$(PYTHON) tools/environment.py floors $(FLOORS_VENV)
	touch $@
