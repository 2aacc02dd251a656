import attrs
import numpy as np
import pytest
import scipy.sparse.linalg
from sparse_problems import beam, error

from taofw import Solver
from taofw._linalg.numpy.operator import SparseOperator
from taofw.plugin import Space

BEAM = beam(6)
SIZE = BEAM.linear_term.size


def operator(modes=None):
    result = SparseOperator(Space(SIZE), BEAM.matrix.sorted_indices())
    result.near_null_space = modes
    return result


def cycles(matrix):
    size, count = matrix.space.size, []
    cycle = scipy.sparse.linalg.LinearOperator((size, size), matrix.hierarchy().cycle, dtype=float)
    rhs = matrix.space.noise()
    scipy.sparse.linalg.cg(matrix.matrix, rhs, rtol=1e-8, M=cycle, callback=count.append)
    return len(count)


def test_rigid_motions_save_cycles_and_repeated_ones_do_no_harm():
    modes = BEAM.near_null_space
    found, given = cycles(operator()), cycles(operator(modes))
    assert given <= 30 and given < found <= 60
    assert cycles(operator(np.c_[modes, 3 * modes[:, :2], np.zeros(SIZE)])) == given


@pytest.mark.parametrize("modes", [None, BEAM.near_null_space], ids=["found", "given"])
def test_the_free_variables_of_a_system_keep_their_nodes(modes):
    part = operator(modes).restrict(np.isinf(BEAM.lower))
    assert part.operator.hierarchy().coarser.space.size < SIZE / 6
    assert cycles(part.operator) <= cycles(operator(modes)) + 3


@pytest.mark.parametrize("modes", [None, BEAM.near_null_space], ids=["found", "given"])
def test_the_coarse_matrix_and_the_cycle_follow_the_face(modes):
    used, fresh = operator(modes).hierarchy(), operator(modes).hierarchy()
    u, v, face = used.space.noise(1), used.space.noise(2), used.space.noise(3) > -0.8
    used.truncate(v > 0)
    used.cycle(u)
    used.truncate(face)
    fresh.truncate(face)
    assert np.array_equal(used.cycle(u), fresh.cycle(u)) and not used.cycle(u)[~face].any()
    assert v @ used.cycle(u) == pytest.approx(u @ used.cycle(v))
    assert np.allclose(used.multiply_on_face(u * face), face * (BEAM.matrix @ (u * face)))
    w = used.coarser.space.noise()
    product = used.accumulate(BEAM.matrix @ used.interpolate(w))
    assert np.allclose(used.coarser.multiply(w), product)


@pytest.mark.parametrize(
    "options",
    [
        "-tao_method multilevel",
        "-tao_method gpcg -tao_gpcg_pc_type amg",
        "-tao_method gpcg -tao_gpcg_pc_type amg -tao_subset_type mask",
    ],
)
@pytest.mark.parametrize("modes", [None, BEAM.near_null_space], ids=["found", "given"])
def test_contact_is_solved_with_some_variables_fixed(options, modes):
    held = np.arange(SIZE) % 97 == 0
    lower, upper = np.where(held, 0, BEAM.lower / 100), np.where(held, 0, np.inf)
    app = attrs.evolve(BEAM, lower=lower, upper=upper, near_null_space=modes)
    result = Solver(rtol=1e-9, options=options).solve(app)
    assert result.success and error(app, result.x) < 1e-6


def test_nodes_of_three_variables_are_swept_as_any_others():
    hierarchy, matrix = operator().hierarchy(), BEAM.matrix
    hierarchy.coarser = None
    face, residual = hierarchy.space.noise(3) > -0.8, hierarchy.space.noise()
    hierarchy.truncate(face)
    part, solve = matrix[face][:, face], scipy.sparse.linalg.spsolve_triangular
    x = solve(scipy.sparse.triu(part, format="csr"), residual[face], lower=False)
    x += solve(scipy.sparse.tril(part, format="csr"), residual[face] - part @ x)
    assert np.allclose(hierarchy.cycle(residual)[face], x)
