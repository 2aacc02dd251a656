PYTHON ?= python3
VENV ?= .venv
PROJECTS := pyproject.toml $(wildcard plugins/*/pyproject.toml) tools/environment.py
RUN := PATH="$(abspath $(VENV))/bin:$$PATH" OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

.PHONY: demo test lint docs benchmark-environment

# The journal bearing of the manual's Table 1.1: 2.56 million variables.
demo: .venv-demo/ready
	.venv-demo/bin/taofw solve bearing --size 1600

test: $(VENV)/ready
	$(RUN) python -m pytest $(TESTS)

lint: $(VENV)/ready
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs: $(VENV)/ready
	$(RUN) python tools/options_page.py > docs/options.md

benchmark-environment: $(VENV)/ready
	$(RUN) python -m pip install --quiet --constraint constraints.txt optiprofiler

.venv-demo/ready: $(PROJECTS)
	$(PYTHON) tools/environment.py demo .venv-demo
	touch $@

$(VENV)/ready: $(PROJECTS) constraints.txt
	$(PYTHON) tools/environment.py test $(VENV)
	touch $@
