"""One BLAS thread a process, set before NumPy loads, and no options from the developer's shell."""

import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.pop("PETSC_OPTIONS", None)
os.environ["MPLBACKEND"] = "Agg"

import pytest  # noqa: E402


@pytest.fixture
def plug():
    """Register plugins for the length of one test."""
    from taofw.plugin import register, unregister

    plugins = []

    def add(plugin, name=None):
        register(plugin, name)
        plugins.append(plugin)

    yield add
    for plugin in plugins:
        unregister(plugin)


@pytest.fixture
def descent(plug):
    """The name of a small method that belongs to no plugin."""
    import reference_method

    plug(reference_method)
    return "tao_descent"


@pytest.fixture
def program(tmp_path, monkeypatch):
    """An empty home and working folder, and an options database that is emptied afterwards."""
    from taofw._options.database import DATABASE

    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    DATABASE.clear()
