"""Run under mpiexec by test_fit_front_ends.py: each fit on several ranks, and on one."""

import numpy as np
import pytest
import scipy.sparse
from fits import T, decay, exact_jacobian
from petsc_data import WORLD, PETSc, Spread

import taofw
from tao_least_squares.problems import survey


def rectangular(whole, rows, columns):
    part = scipy.sparse.csr_array(whole)[rows.mine]
    entries = part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data
    return PETSc.Mat().createAIJ((rows.sizes, columns.sizes), csr=entries, comm=WORLD)


def compare(residual, x0, jacobian=None, **keywords):
    rows, columns = Spread(residual(x0).size), Spread(x0.size)

    def spread_jacobian(x):
        return rectangular(jacobian(columns.whole(x)), rows, columns)

    result = taofw.least_squares(
        lambda x: rows.vec(residual(columns.whole(x))),
        columns.vec(x0),
        jac=jacobian and spread_jacobian,
        **keywords,
    )
    alone = taofw.least_squares(residual, x0, jac=jacobian, **keywords)
    assert result.success and alone.success, result.message
    np.testing.assert_allclose(columns.whole(result.x), alone.x, atol=1e-7)
    np.testing.assert_allclose(rows.whole(result.residual), alone.residual, atol=1e-7)
    np.testing.assert_allclose(columns.whole(result.standard_errors), alone.standard_errors, 1e-5)
    if WORLD.rank == 0 and x0.size < 20:
        assert "±" in str(result)  # Printing must not wait for the other ranks.


def rate(p):
    return decay(np.array([3, p[0]]))


def refused_by_all(phrase, residual=lambda x: Spread(50).vec(T), **keywords):
    with pytest.raises(taofw.TaoError, match=phrase):
        taofw.least_squares(residual, Spread(2).vec([1, 2]), **keywords)


compare(rate, np.ones(1), exact_jacobian(rate))  # Fewer parameters than ranks.
compare(decay, np.ones(2), loss="soft_l1", f_scale=0.01, upper=2.9)
compare(rate, np.ones(1), method="tao_dfls")
app = survey(8)
compare(lambda x: app.residual(x, None), app.x0, lambda x: app.jacobian(x, None))

if_last = (lambda bad, good: bad) if WORLD.rank == WORLD.size - 1 else (lambda bad, good: good)
refused_by_all("jac", jac=if_last("cs", None))
refused_by_all("pair", bounds=if_last(3, None))
refused_by_all("soft_l1", loss=if_last("l1", "huber"))
refused_by_all("f_scale", f_scale=if_last(-1, 1))
refused_by_all("same loss", loss=if_last("cauchy", "huber"))
refused_by_all("transpose", jac=lambda x: rectangular(np.ones((2, 50)), Spread(2), Spread(50)))
print("checked", flush=True)
