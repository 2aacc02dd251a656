"""The limited-memory matrix against dense updates, for every row of the manual's Table 4.1."""

import numpy as np
import pytest
import scipy.optimize
from hosted import hosted

import taofw
from taofw._linalg.kernels import fused, plain
from taofw.plugin import Lbfgs, LbfgsOptions, Point

SIZE = 7
RANDOM = np.random.default_rng(0)
ROOT = RANDOM.normal(size=(SIZE, SIZE))
HESSIAN = ROOT @ ROOT.T + np.diag(np.geomspace(1, 30, SIZE))
PAIRS = [(s, HESSIAN @ s + 0.1 * RANDOM.normal(size=SIZE)) for s in RANDOM.normal(size=(9, SIZE))]
WEIGHTS = RANDOM.uniform(0.1, 10, SIZE)

VARIANTS = [
    {},
    {"vectors": 1},
    {"vectors": 12},
    {"scale_type": "none"},
    {"scale_type": "scalar"},
    {"scale_type": "scalar", "vectors": 3},
    {"scale_type": "scalar", "scalar_history": 2, "scalar_alpha": 0.3},
    {"scale_type": "scalar", "scalar_alpha": 0.0},
    {"broyden_phi": 0.0},
    {"broyden_phi": 1.0},
    {"rescale_type": "none"},
    {"rescale_type": "gl"},
    {"rescale_history": 2},
    {"rescale_alpha": 0.5},
    {"rescale_beta": 0.8},
    {"rescale_alpha": 0.2, "rescale_beta": 0.1, "rescale_history": 3},
    *(
        {"scale_type": scale, "limit_type": kind, **size}
        for scale in ("scalar", "broyden")
        for kind, size in (
            ("average", {"limit_mu": 0.3}),
            ("relative", {"limit_mu": 0.02}),
            ("absolute", {"limit_nu": 1e-3}),
        )
    ),
]


def flags(variant):
    return {f"tao_lmm_{name}": value for name, value in variant.items()}


def matrix_for(variant, **application):
    return hosted(
        lambda s: s.build(Lbfgs), x0=np.zeros(SIZE), options=flags(variant), **application
    )


def dense(matrix, **start):
    return np.array([matrix.solve(column, **start) for column in np.eye(SIZE)])


def bfgs(H, pairs):
    for s, y in pairs:
        V = np.eye(SIZE) - np.outer(s, y) / (s @ y)
        H = V @ H @ V.T + np.outer(s, s) / (s @ y)
    return H


def best_factor(h, pairs, alpha, beta):
    """The manual's least-squares problem, solved numerically."""
    S, Y = map(np.array, zip(*pairs, strict=True))

    def misfit(logarithm):
        sigma = np.exp(logarithm)
        return np.sum(
            (sigma**alpha * h**beta * Y - sigma ** (alpha - 1) * h ** (beta - 1) * S) ** 2
        )

    def slope(logarithm):
        return misfit(logarithm + 1e-30j).imag

    return np.exp(scipy.optimize.brentq(slope, -15, 15, xtol=1e-14))


def next_start(h, pairs, o):
    """The diagonal of H0 after the last of `pairs`, from its diagonal `h` before."""
    (s, y), kept, first = pairs[-1], pairs[-o.vectors :], len(pairs) == 1
    if o.scale_type == "none":
        return h
    if o.scale_type == "scalar":
        new = np.full(SIZE, best_factor(1.0, kept[-o.scalar_history :], o.scalar_alpha, 0.5))
    else:
        h = h * (s @ y) / (y @ y) if first else h
        B, V = np.diag(1 / h), np.eye(SIZE) - np.outer(y, s) / (s @ y)
        by_bfgs, by_dfp = B - np.outer(B @ s, B @ s) / (s @ B @ s), V @ B @ V.T
        mixed = (1 - o.broyden_phi) * by_bfgs + o.broyden_phi * by_dfp + np.outer(y, y) / (s @ y)
        new = 1 / np.diag(mixed)
        if o.rescale_type != "none":
            basis = h if o.rescale_type == "gl" else new
            new *= best_factor(basis, kept[-o.rescale_history :], o.rescale_alpha, o.rescale_beta)
    mu, nu = o.limit_mu, o.limit_nu
    return {
        "none": new,
        "average": mu * new + (1 - mu) * h,
        "relative": np.median([(1 - mu) * h, new, (1 + mu) * h], axis=0),
        "absolute": np.median([h - nu, new, h + nu], axis=0),
    }["none" if first else o.limit_type]


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_the_matrix_is_the_one_of_the_manual(variant):
    matrix, options, h = matrix_for(variant), LbfgsOptions(**variant), np.ones(SIZE)
    for count, pair in enumerate(PAIRS, 1):
        assert matrix.update(*pair)
        h = next_start(h, PAIRS[:count], options)
        if count % 3:  # Some updates follow each other with no solve between.
            expected = bfgs(np.diag(h), PAIRS[:count][-options.vectors :])
            np.testing.assert_allclose(dense(matrix), expected, atol=1e-11)


@pytest.mark.parametrize("before", [0, 2, 3, 5])
def test_a_pair_refused_in_its_place_ends_only_the_oldest(before):
    def move(s, y):
        return matrix._update_between(Point(np.zeros(SIZE), np.zeros(SIZE)), Point(s, y))

    matrix = matrix_for({"scale_type": "none", "vectors": 3})
    assert all(move(*pair) for pair in PAIRS[:before])
    assert not move(PAIRS[0][0], -PAIRS[0][1])
    kept = PAIRS[:before][-2:]
    np.testing.assert_allclose(dense(matrix), bfgs(np.eye(SIZE), kept), atol=1e-11)
    assert move(*PAIRS[-1])
    np.testing.assert_allclose(dense(matrix), bfgs(np.eye(SIZE), [*kept, PAIRS[-1]]), atol=1e-11)


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_a_diagonal_inner_product_is_a_change_of_variables(variant):
    weighted, scaled = matrix_for(variant, inner_product=WEIGHTS), matrix_for(variant)
    root = np.sqrt(WEIGHTS)
    for s, y in PAIRS:
        weighted.update(s, y)
        scaled.update(s * root, y / root)
    np.testing.assert_allclose(dense(weighted), dense(scaled) / np.outer(root, root), atol=1e-11)


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_every_variant_solves(variant):
    result = taofw.minimize(
        scipy.optimize.rosen,
        [-1.2, 1.0],
        jac=scipy.optimize.rosen_der,
        method="lmvm",
        options=flags(variant),
    )
    assert result.success and result.x == pytest.approx(1.0, abs=1e-5)


def test_a_full_inner_product_starts_from_a_multiple_of_its_inverse():
    M = np.diag(WEIGHTS) + 0.5
    matrix, inverse = matrix_for({}, inner_product=M), np.linalg.inv(M)
    for pair in PAIRS:
        matrix.update(*pair)
    sigma = sum(s @ y for s, y in PAIRS[-5:]) / sum(y @ inverse @ y for _, y in PAIRS[-5:])
    np.testing.assert_allclose(dense(matrix), bfgs(sigma * inverse, PAIRS[-5:]), atol=1e-11)
    for variant in ({"broyden_phi": 0.5}, {"scale_type": "scalar", "scalar_alpha": 0.5}):
        with pytest.raises(taofw.InputError, match="lumped"):
            matrix_for(variant, inner_product=M)


def test_a_given_diagonal_replaces_the_start_for_one_solve():
    matrix, untouched = matrix_for({}), matrix_for({})
    np.testing.assert_allclose(dense(matrix, diagonal=WEIGHTS), np.diag(1 / WEIGHTS))
    for pair in PAIRS:
        matrix.update(*pair)
        untouched.update(*pair)
    expected = bfgs(np.diag(1 / WEIGHTS), PAIRS[-5:])
    np.testing.assert_allclose(dense(matrix, diagonal=WEIGHTS), expected, atol=1e-11)
    np.testing.assert_allclose(dense(matrix), dense(untouched), atol=1e-13)


@pytest.mark.parametrize("factor", [-1.0, 0.0, np.nan])
def test_a_pair_without_positive_curvature_changes_nothing(factor):
    matrix = matrix_for({})
    for pair in PAIRS:
        matrix.update(*pair)
    before = dense(matrix)
    assert not matrix.update(PAIRS[0][0], factor * PAIRS[0][1])
    np.testing.assert_allclose(dense(matrix), before, atol=1e-14)


def test_a_reset_keeps_the_pairs_only_to_recycle_them():
    matrix = matrix_for({})
    matrix.update(*PAIRS[0])
    matrix.reset(recycle=True)
    np.testing.assert_allclose(matrix.solve(PAIRS[0][1]), PAIRS[0][0])
    matrix.reset(recycle=False)
    np.testing.assert_array_equal(dense(matrix), np.eye(SIZE))


@pytest.mark.parametrize("history", ["scalar_history", "rescale_history"])
def test_a_history_longer_than_the_memory_is_refused(history):
    with pytest.raises(taofw.InputError, match=f"{history} <= -tao_lmm_vectors"):
        matrix_for({history: 6})


@pytest.mark.parametrize(("rows", "size"), [(0, 5), (3, 100), (5, 1000), (12, 70)])
def test_the_compiled_loops_agree_with_the_plain_ones(rows, size):
    random = np.random.default_rng(size)
    S, few = random.normal(size=(rows, size)), random.normal(size=rows)
    u, v, B = random.normal(size=size), random.normal(size=size), random.uniform(1, 2, size)
    s, x = random.integers(-1, 2, (2, size)).astype(float)
    low, high = -np.ones(size), np.ones(size)
    calls = {
        "curvatures": (u, v, B),
        "update_diagonal": (B, u, v, 0.9, 0.2, 0.3, 0.1),
        "two_products": (S, u, v, few, few),
        "first_loop": (S, few, v, B, u, few, few),
        "second_loop": (S, few, 0.7, u),
        "keep_free": (v, x > 0, u),
        "find_free": (x, s, low, high, x > 0),
        "new_pair": (x, s, u, v, (low, high), B, B, B),
        "advance": (1e20 * (x + 2), 0.7, u, v),
        "advance_within": (x, B, 0.7, u, low, high, v),
        "path_slope": (x, u, s, low, high),
    }
    for name, arguments in calls.items():
        outcomes = []
        for module in (plain, fused):
            copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
            returned = getattr(module, name)(*copies)
            returned = () if returned is None else np.ravel(returned)
            outcomes.append(np.concatenate([np.ravel(a) for a in (*returned, *copies)]))
        np.testing.assert_allclose(*outcomes, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("rows", [0, 2, 5, 7])
def test_the_compiled_loops_work_in_place(rows):
    random = np.random.default_rng(rows)
    Y, alpha, (v, B) = random.random((rows, 90)), random.random(rows), 1 + random.random((2, 90))
    r, products, squares = v.copy(), np.empty(rows), np.empty(rows)
    fused.first_loop(Y, alpha, r, B, r, products, squares)
    np.testing.assert_allclose(r, (v - alpha @ Y) / B, atol=1e-14)
    np.testing.assert_allclose([products, squares], [Y @ r, Y**2 @ (1 / B)], atol=1e-12)
    expected = np.where(v > 1.5, r, 0.0)
    fused.keep_free(r, v > 1.5, r)
    np.testing.assert_array_equal(r, expected)
