"""The radius rules against the manual's formulas, and the reduction at the rounding floor."""

import math
import types

import numpy as np
import pytest

from tao_unconstrained.newton.radius_rules import InterpolationUpdate, StepUpdate
from taofw._problem.precision import Precision
from taofw.plugin import Point, Space, actual_reduction

RULE = InterpolationUpdate(0.35, 0.5, 0.0625, 0.5, 2.0, 5.0, 0.25)


@pytest.mark.parametrize(
    ("score", "after_short_step", "after_full_step"),
    [
        (math.nan, 0.5, 2),
        (-math.inf, 0.5, 2),
        (0.09, 0.5, 2),
        (0.1, 1, 4),
        (0.2, 8.8, 8.8),
        (0.3, 8, 16),
        (0.4, 10, 40),
    ],
)
def test_tiers(score, after_short_step, after_full_step):
    rule = StepUpdate(0.1, 0.2, 0.3, 0.4, 0.25, 0.5, 1.1, 2, 5)
    assert rule.next_radius(8, 2, score) == after_short_step
    assert rule.next_radius(8, 8, score) == after_full_step


@pytest.mark.parametrize("actual", [0.7, 1.0, 0.45, 0.1, -1.0])
def test_interpolation_finds_where_the_model_is_off_by_theta(actual):
    predicted = 0.8
    t = RULE.factor(1.0, predicted, actual, abs(actual / predicted - 1))
    function, model = t - (1 - actual) * t * t, t - (1 - predicted) * t * t
    assert abs(function / model - 1) == pytest.approx(RULE.theta)


def test_interpolation_keeps_to_its_limits():
    assert RULE.factor(1.0, 1.0, 1.0, 0.0) == RULE.gamma4
    assert RULE.factor(1.0, 1.0, -1e6, 1e6) == RULE.gamma1
    assert RULE.factor(1.0, 1.0, -math.inf, math.inf) == RULE.gamma1
    assert RULE.factor(1.0, 1.0, 0.4, 0.45) == RULE.gamma2
    assert RULE.next_radius(9.0, 1.0, 1.0, 1.0, 1.0) == 9.0
    assert RULE.next_radius(9.0, 1.0, 1.0, 1.0, 0.0) == 0.25


@pytest.mark.parametrize("shift", [0.0, 1e6])
@pytest.mark.parametrize(("before", "after"), [(2.0, 1.0), (2e-6, 1e-6), (1e-7, 3e-7)])
def test_the_reduction_is_right_beneath_the_rounding_of_f(shift, before, after):
    def at(x):
        return Point(np.array([x]), np.array([2 * x]), shift + x * x, True)

    problem = types.SimpleNamespace(
        space=Space(1), complete=lambda point: None, precision=Precision()
    )
    exact = before**2 - after**2
    found = actual_reduction(problem, at(before), at(after), abs(exact))
    assert found == pytest.approx(exact, rel=1e-9, abs=0)
