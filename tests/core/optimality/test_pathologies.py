"""The verdict depends on the pathology: not on the class, the size or an inactive constraint."""

import numpy as np
import pytest
from pathologies import CELLS, TABLE


def marked(cell):
    """Of the large cells that take thousands of evaluations, `make test` has one in six."""
    is_long = cell.derivatives == "differenced" or cell.name.startswith(("kink", "asymptote"))
    is_sampled = cell.size == 2 or (cell.size == 101 and not cell.inactive)
    marks = pytest.mark.slow if is_long and not is_sampled else ()
    return pytest.param(cell, id=cell.name, marks=marks)


@pytest.mark.parametrize("cell", [marked(cell) for cell in CELLS])
def test_verdict(cell):
    verdict, result = cell.core.verdict, cell.solve()
    if verdict.nearest is None:
        assert not result.success, f"false success at {result.x[:2]}: {result.message}"
    elif not result.success:
        assert verdict.may_fail, f"failure at {result.x[:2]}: {result.message}"
    else:
        true_error = cell.true_error(result.x)
        assert true_error <= verdict.tolerance, f"false success at {result.x[:2]}: {result.message}"
        if verdict.regular and cell.derivatives == "exact":
            assert np.isfinite(result.error)
        if not np.isnan(result.error):
            # Differences round off a kink over the length of their steps.
            blur = 1e-5 if cell.name.startswith("kink") and cell.derivatives == "differenced" else 0
            assert true_error <= 10 * result.error + verdict.blur + blur + 1e-13


@pytest.mark.parametrize(
    ("pathology", "kind"),
    [(pathology, kind) for pathology, cores in TABLE.items() for kind in cores],
)
def test_the_table_has_wrong_derivatives_only_where_it_says(pathology, kind):
    core, z, h = TABLE[pathology][kind], np.array([0.7, 1.9]), 1e-3
    mismatch = 0.0
    for function in filter(callable, [core.function, *(row for row, _, _ in core.constraints)]):
        for order, given in enumerate(function(*z)[1:]):
            differences = [
                np.subtract(function(*z + step)[order], function(*z - step)[order]) / (2 * h)
                for step in h * np.eye(2)
            ]
            mismatch = max(mismatch, np.abs(np.transpose(differences) - given).max())
    assert (mismatch > 1e-4) == (pathology == "wrong_derivative")
