import os

import broken_methods
import pytest

import taofw
from taofw.plugin import register, unregister
from taofw.testing import CHECKS, check, run_mpi


@pytest.mark.parametrize("method", taofw.methods())
def test_every_installed_method_conforms(method):
    check(method)


@pytest.fixture
def broken():
    register(broken_methods)
    yield
    unregister(broken_methods)


def test_the_method_without_a_fault_conforms(broken):
    check("descent")


@pytest.mark.parametrize(("method", "name"), broken_methods.CAUGHT_BY.items())
def test_a_fault_is_caught_by_its_check(broken, method, name):
    with pytest.raises(AssertionError, match=f"^{method.__name__} fails {name}: ") as failure:
        check(method.__name__, name)
    assert "Traceback" not in str(failure.value)


def test_every_check_has_a_method_that_fails_it():
    assert {*broken_methods.CAUGHT_BY.values(), "ranks_agree"} == set(CHECKS)


def test_a_fault_that_shows_only_under_mpi_is_caught(broken):
    check("TakesALocalNorm", "ranks_agree")
    methods = ["Descent", "TakesALocalNorm", "OverstepsByAnUlp"]
    with pytest.raises(AssertionError) as failure:
        check(methods, "ranks_agree", "feasibility", ranks=2, plugins=["broken_methods"])
    assert list(failure.value.failures) == [
        ("TakesALocalNorm", "ranks_agree"),
        ("OverstepsByAnUlp", "feasibility"),
    ]


def test_options_reach_the_method(broken):
    with pytest.raises(AssertionError, match="DIVERGED_MAXITS"):
        check("descent", "solves", options="-tao_max_its 1")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((["lmvm"], "speed"), "no check 'speed'"), (([],), "no method"), (("lmwm",), "tao_lmvm")],
)
def test_a_mistaken_request_is_refused(arguments, message):
    with pytest.raises(taofw.InputError, match=message):
        check(*arguments)


def test_a_failed_job_shows_its_output():
    with pytest.raises(AssertionError, match=r"(?s)ended with status.*out of luck"):
        run_mpi(2, "-c", "raise SystemExit('out of luck')")


def test_a_job_that_hangs_is_ended(tmp_path):
    script = (
        "import os, sys, time; open(f'{sys.argv[1]}/{os.getpid()}', 'w').close(); time.sleep(100)"
    )
    with pytest.raises(AssertionError, match="did not end within 3 s"):
        run_mpi(2, "-c", script, tmp_path, timeout=3)
    ranks = [int(file.name) for file in tmp_path.iterdir()]
    assert len(ranks) == 2
    for pid in ranks:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
