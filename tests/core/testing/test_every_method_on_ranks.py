"""Every registered method keeps the promises on PETSc's vectors: one job a number of ranks."""

import functools

import pytest

import taofw
import taofw.testing

# Two ranks take every check. One and three, of which one is empty, skip the longest.
LONG = ("honest_success", "scaling", "no_global_state", "re_solves")


@functools.cache
def failures(ranks):
    checks = [name for name in taofw.testing.CHECKS if ranks == 2 or name not in LONG]
    try:
        taofw.testing.check(taofw.methods(), *checks, ranks=ranks, timeout=550)
    except AssertionError as error:
        whole_job = {(method, "the job"): str(error) for method in taofw.methods()}
        return getattr(error, "failures", None) or whole_job
    return {}


@pytest.mark.parametrize("method", taofw.methods())
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_method_keeps_the_promises(ranks, method):
    broken = [f"{check}: {why}" for (name, check), why in failures(ranks).items() if name == method]
    assert not broken, "\n".join(broken)
