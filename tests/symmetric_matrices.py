"""Symmetric matrices of known inertia, and what every direct solver must do with them."""

import numpy as np
import scipy.sparse

KINDS = ("definite", "indefinite", "kkt", "linear program", "barrier", "dependent", "neumann")


def laplacian(*sides):
    lines = [scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(m, m)) for m in sides]
    matrix = lines[0]
    for line in lines[1:]:
        matrix = scipy.sparse.kronsum(matrix, line)
    return scipy.sparse.csr_array(matrix.tocsr())


def sample(kind, seed, n=120):
    """A dense array, and its inertia by its eigenvalues or by its construction."""
    rng, m = np.random.default_rng(seed), n // 2
    pattern = np.random.default_rng(0).random((n, n)) < 2 / n
    B = rng.normal(size=(n, n)) * pattern
    J = B[:m] / 4 + np.eye(m, n)
    H = B + B.T + np.diag(rng.normal(size=n))
    if kind == "definite":
        return B @ B.T + np.eye(n), (n, 0, 0)
    if kind == "neumann":
        W = np.abs(B) + np.eye(n, k=1)
        return np.diag((W + W.T).sum(axis=1)) - W - W.T, (n - 1, 0, 1)
    if kind == "dependent":
        J[-1] = 0.3 * J[0] + 0.7 * J[1]
    if kind == "linear program":
        H = np.diag(np.r_[np.zeros(m), rng.uniform(1, 2, n - m)])
    if kind == "barrier":
        H = np.diag(10 ** rng.uniform(-10, 10, n))
    K = H if kind == "indefinite" else np.block([[H, J.T], [J, np.zeros((m, m))]])
    if kind == "barrier":
        return K, (n, m, 0)
    w = np.linalg.eigvalsh(K)
    return K, ((w > 1e-12).sum(), (w < -1e-12).sum(), (abs(w) <= 1e-12).sum())


def check_solver(solver, operator, mine=lambda v: v, seeds=range(3)):
    """`operator` makes one from a dense array, and `mine` takes this rank's part of a vector."""
    for kind in KINDS:
        for seed in seeds:
            K, inertia = sample(kind, seed)
            rng = np.random.default_rng(seed)
            units = 10 ** rng.uniform(-12, 12, len(K)) if seed % 2 else np.ones(len(K))
            x = rng.normal(size=len(K))
            matrix = operator(np.outer(units, units) * K)
            assert (solver.factor(matrix, definite=True) is None) == (kind != "definite"), kind
            assert solver.factor(matrix) == (None if inertia[2] else inertia), (kind, seed)
            if not inertia[2]:
                found = solver.solve(mine(units * (K @ x)))
                found = np.concatenate(matrix.space.gather(found)) * units
                assert np.all(abs(K @ (found - x)) <= 1e-11 * (abs(K) @ abs(found))), (kind, seed)


def check_history_is_forgotten(make, operator, mine=lambda v: v):
    for kind in KINDS[:5]:
        used, fresh, K = make(), make(), sample(kind, 0, 200)[0]
        other = sample(kind, 1, 200)[0]
        used.factor(operator(other - 0.999 * np.diag(other.diagonal())), definite=True)
        used.factor(operator(other))
        rhs = mine(np.cos(np.arange(len(K))))
        for solver in (used, fresh):
            assert solver.factor(operator(K), definite=kind == "definite")
        np.testing.assert_array_equal(used.solve(rhs), fresh.solve(rhs), kind)
