"""A sample of the random families; benchmarks/verdicts.py runs more of them."""

import families
import pytest

SAMPLE = [name for family in families.FAMILIES for name in families.names(family, seed=0, count=24)]


@pytest.mark.parametrize("name", SAMPLE)
def test_the_answer_is_found_and_its_error_is_stated(name):
    problem = families.problem(name)
    assert problem.limit < 1e-3, "double precision must determine the answer"
    outcome = families.judge(problem)
    report = f"{problem.description}: {outcome}"
    assert outcome.verdict == "right", report
    assert not outcome.unstated, report
    assert not outcome.understated, report
