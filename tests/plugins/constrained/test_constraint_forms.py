"""Constraints that make no sense are refused by name, before the objective is evaluated."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import taofw

FINE = {"type": "ineq", "fun": lambda x: x[0]}


def never(x):
    raise AssertionError("it was evaluated")


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (NonlinearConstraint(never, 2, 1), "lower limit exceeds the upper"),
        (NonlinearConstraint(never, [0, np.nan], 1), "row 1 of .* NaN"),
        (NonlinearConstraint(never, np.inf, np.inf), "no finite value"),
        (NonlinearConstraint(never, [0, 0], [1, 1, 1]), "different sizes"),
        (NonlinearConstraint(lambda x: x, [0, 0, 0], 1), "3 entries, but .* 2 rows"),
        (NonlinearConstraint(lambda x: np.eye(2), 0, 1), r"shape \(2, 2\)"),
        (NonlinearConstraint(lambda x: x[0], 0, 1, jac=lambda x: np.eye(2)), r"need \(1, 2\)"),
        (NonlinearConstraint(lambda x: 1j * x, 0, 1), "complex"),
        (NonlinearConstraint(lambda x: None, 0, 1), "returned None"),
        (NonlinearConstraint(never, 0, 1, keep_feasible=True), "keep_feasible"),
        (LinearConstraint([[1, 2, 3]], 0, 1), r"shape \(1, 3\)"),
        (LinearConstraint([[1, np.nan]], 0, 1), "NaN"),
        (LinearConstraint([[1, 1]], 1, 0), "lower limit exceeds the upper"),
        ({"type": "le", "fun": never}, "'eq' or 'ineq'"),
        ({"type": "eq"}, "must be a function"),
        ({"type": "eq", "fun": never, "jacobian": never}, "'jacobian'"),
        (Bounds(0, 1), "`bounds`"),
        (never, "must be a LinearConstraint"),
    ],
)
def test_a_faulty_constraint_is_refused_by_name(constraint, words):
    with pytest.raises(taofw.TaoError, match=words) as caught:
        taofw.minimize(never, [0.5, 0.5], constraints=[FINE, constraint])
    assert "constraints[1]" in str(caught.value)
    assert isinstance(caught.value, ValueError | TypeError)


def test_a_method_for_bounds_refuses_constraints():
    with pytest.raises(taofw.InputError, match="use tao_pdipm"):
        taofw.minimize(never, [0.5, 0.5], constraints=FINE, method="tao_blmvm")
