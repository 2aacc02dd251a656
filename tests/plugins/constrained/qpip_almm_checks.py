"""Runs on every rank of an MPI job: the verdicts of tao_qpip and tao_almm on PETSc's matrices."""

import scipy.sparse
from petsc_data import PETSc, Spread
from planted_qps import infeasible, solvable, unbounded

import taofw
from tao_constrained import LinearConstraint


def solve(qp, method, matrix_free=False):
    columns, rows = Spread(qp.q.size), Spread(qp.low.size)
    mine = scipy.sparse.csr_array(qp.A[rows.mine])
    entries = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
    A = PETSc.Mat().createAIJ((rows.sizes, columns.sizes), csr=entries)
    if matrix_free:
        A = PETSc.Mat().createPython(A.getSizes(), BothProducts(A)).setUp()
    result = taofw.solve_qp(
        columns.mat(qp.P),
        columns.vec(qp.q),
        lower=columns.vec(qp.lower),
        upper=columns.vec(qp.upper),
        constraints=LinearConstraint(A, rows.vec(qp.low), rows.vec(qp.high)),
    )
    assert result.method == method
    return result, columns.whole(result.x)


class BothProducts:
    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, shell, x, y):
        self.matrix.mult(x, y)

    def multTranspose(self, shell, x, y):
        self.matrix.multTranspose(x, y)


for method, matrix_free in (("tao_qpip", False), ("tao_almm", True)):
    qp = solvable(4)
    result, x = solve(qp, method, matrix_free)
    assert result.success, result.message
    assert abs(qp.f(x) - qp.f(qp.x)) + qp.violation(x) < 1e-6
    result = solve(infeasible(1), method, matrix_free)[0]
    assert result.reason is taofw.Reason.DIVERGED_INFEASIBLE, result.message
assert solve(unbounded(4), "tao_qpip")[0].reason is taofw.Reason.DIVERGED_UNBOUNDED
print("checked")
