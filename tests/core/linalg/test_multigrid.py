import numpy as np
import pytest
import scipy.sparse
from sparse_problems import elastic, floating, membrane, network, shifted

from taofw import solve_qp
from taofw._algorithms.preconditioners.amg import Multigrid
from taofw._algorithms.preconditioners.icc import IncompleteCholesky
from taofw._linalg.numpy.operator import SparseOperator
from taofw.plugin import Space
from taofw.problems import bearing, obstacle

MATRICES = {
    "bearing": bearing(12).matrix,
    "3-D": obstacle(5, dimensions=3).matrix,
    "irregular": shifted(membrane(12), 1e-3).matrix,
    "elastic": elastic(8).matrix,
}
each_matrix = pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)


def operator(matrix):
    return SparseOperator(Space(matrix.shape[0]), scipy.sparse.csr_array(matrix).sorted_indices())


def dense(apply, size):
    return np.column_stack([apply(column) for column in np.eye(size)])


def levels(level):
    return [level, *levels(level.coarser)] if level else []


def faces(size, count):
    random = np.random.default_rng(1)
    return [random.random(size) < share for share in random.uniform(0.1, 1, count)]


def inverse_by(kind, matrix):
    preconditioner = kind.__new__(kind)
    preconditioner.prepare(operator(matrix))
    return dense(preconditioner.apply, matrix.shape[0])


@each_matrix
def test_coarse_matrices_are_the_galerkin_products_of_the_face(matrix):
    finest = operator(matrix).hierarchy()
    coarser = levels(finest)[1:]
    assert len(coarser) >= 2
    maps = [
        dense(fine.interpolate, coarse.space.size)
        for fine, coarse in zip(levels(finest), coarser, strict=False)
    ]
    for face in faces(matrix.shape[0], 3):
        finest.truncate(face)
        expected = matrix.toarray() * np.outer(face, face)
        for interpolation, level in zip(maps, coarser, strict=True):
            expected = interpolation.T @ expected @ interpolation
            assert np.allclose(dense(level.multiply, level.space.size), expected, atol=1e-12)


@each_matrix
def test_a_cycle_has_the_same_bits_whatever_faces_came_before(matrix):
    used, fresh = operator(matrix).hierarchy(), operator(matrix).hierarchy()
    residual = used.space.noise()
    *earlier, last = faces(matrix.shape[0], 5)
    for face in earlier:
        used.truncate(face)
        used.coarser.truncate(faces(used.coarser.space.size, 1)[0])
    for face in (last, None):
        used.truncate(face)
        fresh.truncate(face)
        assert np.array_equal(used.cycle(residual), fresh.cycle(residual))
        fresh = operator(matrix).hierarchy()


def test_an_interrupted_change_of_face_leaves_no_trace(monkeypatch):
    used, fresh = (operator(MATRICES["bearing"]).hierarchy() for _ in range(2))
    face, residual = faces(144, 1)[0], used.space.noise()

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(used.coarser._transfer, "project", interrupt)
        used.truncate(face)
    used.truncate(face)
    fresh.truncate(face)
    assert np.array_equal(used.cycle(residual), fresh.cycle(residual))


@each_matrix
def test_a_cycle_is_a_good_symmetric_inverse_on_the_face(matrix):
    hierarchy, size = operator(matrix).hierarchy(), matrix.shape[0]
    face = np.arange(size) % 17 > 2
    hierarchy.truncate(face)
    cycle = dense(hierarchy.cycle, size)
    assert np.allclose(cycle, cycle.T) and not cycle[~face].any()
    spectrum = np.linalg.eigvals((cycle @ (matrix.toarray() * face[:, None]))[face][:, face]).real
    assert spectrum.min() > 0.4 and spectrum.max() < 1 + 1e-10


@each_matrix
def test_relaxation_is_projected_gauss_seidel(matrix):
    entries, size = matrix.toarray(), matrix.shape[0]
    linear, lower, upper = Space(size).noise(), np.full(size, -0.1), np.full(size, 0.05)
    expected = np.zeros(size)
    for i in [*range(size), *reversed(range(size))]:
        move = (entries[i] @ expected + linear[i]) / entries[i, i]
        expected[i] = np.clip(expected[i] - move, lower[i], upper[i])
    x, gradient = np.zeros(size), linear.copy()
    operator(matrix).hierarchy().relax(x, gradient, lower, upper)
    assert np.allclose(x, expected) and np.allclose(gradient, entries @ x + linear)


def test_interpolation_keeps_constants_despite_positive_couplings():
    matrix = membrane(20).matrix
    assert scipy.sparse.triu(matrix, 1).max() > 0
    for level in levels(operator(matrix).hierarchy())[:-1]:
        assert np.allclose(level.interpolate(np.ones(level.coarser.space.size)), 1)


def test_interpolation_drops_small_weights_and_keeps_their_sum():
    # A centre tied to three hubs, each of which has enough leaves to be kept.
    ties = np.zeros((19, 19))
    ties[0, 1:4] = 10, 5, 3
    ties[np.repeat([1, 2, 3], 5), np.arange(4, 19)] = 10
    ties += ties.T
    hierarchy = operator(np.diag(ties.sum(axis=1)) - ties).hierarchy()
    assert hierarchy.sample(np.arange(19.0)).tolist() == [1, 2, 3]
    assert np.allclose(dense(hierarchy.interpolate, 3)[0], [2 / 3, 1 / 3, 0])


@pytest.mark.parametrize("stacked", [False, True])
def test_interpolation_keeps_the_displacements_of_elasticity_apart(stacked):
    app = elastic(16, stacked)
    hierarchy, vertical = operator(app.matrix).hierarchy(), np.isfinite(app.lower)
    shift = hierarchy.interpolate(hierarchy.sample(vertical.astype(float)))
    assert not shift[~vertical].any() and np.median(shift[vertical]) == pytest.approx(1)


def test_interpolation_leaves_fixed_variables_alone():
    fixed = np.arange(144) % 7 == 0
    hierarchy = operator(floating(12)).hierarchy(fixed)
    fine = hierarchy.interpolate(np.ones(hierarchy.coarser.space.size))
    assert not fine[fixed].any() and np.all(fine[~fixed] > 0)


def test_null_vectors_do_not_blow_up_the_cycle():
    islands = scipy.sparse.block_diag([floating(3) * 0.7] * 5 + [floating(12)])
    assert np.abs(dense(operator(islands).hierarchy().cycle, islands.shape[0])).max() < 100


@pytest.mark.parametrize(
    "matrix",
    [shifted(obstacle(20), 4).matrix, abs(obstacle(20).matrix), network(3000).matrix],
    ids=["dominant", "positive couplings", "fills in"],
)
def test_no_coarsening_where_it_does_not_pay(matrix):
    assert operator(matrix).hierarchy().coarser is None


@pytest.mark.parametrize("name", ["icc", "amg"])
def test_long_indices_and_read_only_arrays_serve(name):
    app = bearing(8, 12)
    matrix = app.matrix
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    result = solve_qp(matrix, app.linear_term, lower=0, options={"tao_gpcg_pc_type": name})
    assert result.fun == pytest.approx(-0.1834372196, abs=1e-10)


@each_matrix
def test_incomplete_cholesky_reproduces_the_entries_of_the_pattern(matrix):
    product, entries = np.linalg.inv(inverse_by(IncompleteCholesky, matrix)), matrix.toarray()
    assert np.allclose(product[entries != 0], entries[entries != 0])


@pytest.mark.parametrize("kind", [IncompleteCholesky, Multigrid])
@pytest.mark.parametrize("shift", [-0.5, -4.0, -9.0])
def test_preconditioners_of_indefinite_matrices_are_definite(kind, shift):
    inverse = inverse_by(kind, shifted(obstacle(8), shift).matrix)
    assert np.allclose(inverse, inverse.T) and np.linalg.eigvalsh(inverse).min() > 0


@each_matrix
def test_an_adopted_matrix_gets_its_own_coarse_matrices(matrix):
    hierarchy, size = operator(matrix).hierarchy(), matrix.shape[0]
    other, face = matrix + scipy.sparse.diags_array(np.linspace(0, 1, size)), faces(size, 1)[0]
    hierarchy.truncate(face)
    assert hierarchy.adopt(operator(other))
    hierarchy.truncate(face)
    interpolation = dense(hierarchy.interpolate, hierarchy.coarser.space.size)
    coarse = dense(hierarchy.coarser.multiply, hierarchy.coarser.space.size)
    assert np.allclose(coarse, interpolation.T @ other @ interpolation)
