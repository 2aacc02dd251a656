"""Each pathology in each class that can express it, with the verdict that a solve must reach.

A pathology lives in a core of two variables, u and v. Well-conditioned variables pad it to any
size. An objective or a constraint returns its value, gradient and Hessian; a system of residuals or
equations returns its values and Jacobian.
"""

import itertools
from collections.abc import Callable

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

import taofw

INF = np.inf
SIZES = (2, 100, 101, 1000)
DERIVATIVES = {
    "minimize": ("exact", "gradient", "differenced"),
    "constrained": ("exact", "gradient", "differenced"),
    "qp": ("exact",),
    "constrained_qp": ("exact",),
    "least_squares": ("exact", "differenced"),
    "mcp": ("exact", "differenced"),
}
FAR = 1000.0  # The inactive limit. It is a lower one, and whatever diverges here does so upwards.
ITERATIONS = 60  # Where failure is right. Newton's method takes exp(-u) below rounding in 37.
NOISE = 1e-9
SLIGHT = 2.0**-30
GAP = 2.0**-20
ZERO = ((0, 0), (0, 0))


# Verdicts


@attrs.frozen
class Verdict:
    """What a solve may report. Without `nearest`, there is no point at which it may succeed."""

    nearest: Callable | None = None  # Maps (u, v) to the nearest solution.
    may_fail: bool = False
    regular: bool = False  # Newton's system is nonsingular at the solution.
    tolerance: float = 1e-6  # Ten times the default accuracy.
    blur: float = 0.0  # How far noise in the equations moves the solution itself.


def points(*solutions):
    solutions = np.array(solutions, float)
    return lambda z: solutions[np.argmin(np.abs(solutions - z).max(axis=1))]


def solved(*solutions, regular=True, **fields):
    return Verdict(points(*solutions), regular=regular, **fields)


def solved_or_fails(*solutions, **fields):
    return Verdict(points(*solutions), may_fail=True, **fields)


FAILS = Verdict(may_fail=True)
ON_THE_LINE = Verdict(lambda z: z + (2 - z.sum()) / 2)  # u + v = 2
ON_THE_CIRCLE = Verdict(lambda z: z * np.sqrt(2 / (z @ z)))  # u² + v² = 2


# Objectives and constraints


def quadratic(A, c):
    (a, b), (_, d) = A

    def function(u, v):
        p, q = a * u + b * v, b * u + d * v
        return (p / 2 + c[0]) * u + (q / 2 + c[1]) * v, (p + c[0], q + c[1]), A

    return function


def linear(*c):
    return quadratic(ZERO, c)


def bowl(a, b):
    return lambda u, v: ((u - a) ** 2 + (v - b) ** 2, (2 * (u - a), 2 * (v - b)), ((2, 0), (0, 2)))


def plus_bowl(term, centre):
    """A function of u alone, plus (v - centre)²."""

    def function(u, v):
        f, g, h = term(u)
        return f + (v - centre) ** 2, (g, 2 * (v - centre)), ((h, 0), (0, 2))

    return function


def rotated(across, along):
    """A function of u - v, plus one of u + v."""

    def function(u, v):
        (f, g, h), (F, G, H) = across(u - v), along(u + v)
        return f + F, (G + g, G - g), ((H + h, H - h), (H - h, H + h))

    return function


def parabola(curvature, centre=0.0, slope=0.0):
    def term(t):
        d = t - centre
        return (curvature * d / 2 + slope) * d, curvature * d + slope, curvature

    return term


def double_well(t):
    return (t * t - 1) ** 2, 4 * t * (t * t - 1), 12 * t * t - 4


def decay(t):
    return np.exp(-t), -np.exp(-t), np.exp(-t)


def corner(t):
    """Lopsided, so that a central difference across it does not vanish at it."""
    return (3 * t, 3, 0) if t > 0 else (-t, -1, 0)


def above_the_double_well(u, v):
    f, g, h = double_well(u)
    return v - f, (-g, 1), ((-h, 0), (0, 0))


def ring(u, v):
    s = u * u + v * v - 2
    mixed = 8 * u * v
    return s * s, (4 * s * u, 4 * s * v), ((4 * s + 8 * u * u, mixed), (mixed, 4 * s + 8 * v * v))


def cosh_bowl(u, v):
    f = np.cosh(u - 1) + np.cosh(v - 2)
    return f, (np.sinh(u - 1), np.sinh(v - 2)), ((np.cosh(u - 1), 0), (0, np.cosh(v - 2)))


def square_of_u_minus_one(u, v):
    return (u - 1) ** 2, (2 * (u - 1), 0), ((2, 0), (0, 0))


# Systems


def gradient_of(objective):
    return lambda u, v: objective(u, v)[1:]


def affine(A, b):
    A = np.array(A, float)
    return lambda u, v: (A @ (u, v) - b, A)


def two_roots(square, centre):
    return lambda u, v: ((u * u - square, v - centre), ((2 * u, 0), (0, 1)))


def decaying(u, v):
    return (np.exp(-u), v - 1), ((-np.exp(-u), 0), (0, 1))


def fading_along_the_diagonal(u, v):
    r = 1 / (1 + (u + v) ** 2)
    slope = -2 * (u + v) * r * r
    return (u - v, r), ((1, -1), (slope, slope))


def circle(u, v):
    return (u * u + v * v - 2,), ((2 * u, 2 * v),)


def kinked_residuals(u, v):
    f, g, _ = corner(u - v)
    return (1 + f, u + v - 2), ((g, -g), (1, 1))


def kinked_equations(u, v):
    slope = 3 if u > v else 1
    return (slope * (u - v), u + v - 2), ((slope, -slope), (1, 1))


# Faults


def with_derivative(function, wrong):
    """The values of one function, with the derivatives of another."""
    return lambda u, v: (function(u, v)[0], *wrong(u, v)[1:])


def noisy(function):
    """Each value gets an error that changes with the last bits of u and v. Derivatives do not."""

    def disturbed(u, v):
        value, *derivatives = function(u, v)
        phase = 1e14 * (np.tanh(u / 8) + np.pi * np.tanh(v / 8))
        phases = phase if np.isscalar(value) else phase * np.arange(1, len(value) + 1)
        return value + NOISE * np.sin(phases), *derivatives

    return disturbed


@attrs.frozen
class Core:
    function: Callable
    start: tuple
    verdict: Verdict
    constraints: tuple = ()  # Each is (function, lower, upper); a pair of numbers is a linear row.
    lower: tuple = (-INF, -INF)
    upper: tuple = (INF, INF)


INDEFINITE = quadratic(((1, 2), (2, 1)), (-3, -3))  # A saddle at (1, 1).
WELLS = solved((-1, 1), (1, 1))
EDGE = {"lower": (-1, 1), "upper": (1, INF)}
TRIANGLE = {"constraints": [((1, 1), -INF, 10)], "lower": (0, 0)}
CONCAVE = quadratic(((-2, 0), (0, -2)), (0, 0))
V_AT_MOST_ONE = [((0, 1), -INF, 1)]
U_AT_MOST_V = [((1, -1), -INF, 0)]
SUM_AT_LEAST_TWO = [((1, 1), 2, INF)]
VALLEY = rotated(parabola(1), parabola(SLIGHT, 6))
TILTED_VALLEY = rotated(parabola(1, slope=-1), parabola(SLIGHT, 6))
IN_THE_VALLEY = solved((3, 3), tolerance=1e-5)  # Rounding alone moves it by eps / SLIGHT = 2e-7.
NEARLY_PARALLEL = affine(((1, 1), (1, 1 + GAP)), (3, 3 + 2 * GAP))
WITHIN_NOISE = 10 * NOISE**0.5  # Values of f locate a minimizer to the root of their noise.


def ramp(slope, pull=0.0):
    """It falls without end along (1, 1), and `pull` draws u - v above zero."""
    return rotated(parabola(1, slope=-pull), parabola(0, slope=-slope))


TABLE = {
    # Each start is on the saddle's stable manifold.
    "saddle": {
        "minimize": Core(plus_bowl(double_well, 1), (0, 3), WELLS),
        "qp": Core(INDEFINITE, (0, 0), FAILS),
        "least_squares": Core(two_roots(1, 1), (0, 3), WELLS),
        # A root is a solution, whatever the signs of the Jacobian's eigenvalues.
        "mcp": Core(gradient_of(INDEFINITE), (0, 0), solved((1, 1))),
        # All the curvature is the constraint's.
        "constrained": Core(linear(0, 1), (0, 3), WELLS, [(above_the_double_well, 1, INF)]),
        "constrained_qp": Core(INDEFINITE, (0, 0), FAILS, [((1, 1), 4, INF)]),
    },
    # solve_qp is for convex problems: it may refuse these, or find a local minimizer.
    "maximum_on_an_edge": {
        "minimize": Core(plus_bowl(parabola(-2), 0), (0, 3), WELLS, **EDGE),
        "qp": Core(plus_bowl(parabola(-2), 0), (0, 3), solved_or_fails((-1, 1), (1, 1)), **EDGE),
        "least_squares": Core(two_roots(4, 0), (0, 3), WELLS, **EDGE),
        "constrained": Core(CONCAVE, (2, 2), solved((10, 0), (0, 10)), **TRIANGLE),
        "constrained_qp": Core(CONCAVE, (2, 2), solved_or_fails((10, 0), (0, 10)), **TRIANGLE),
    },
    "asymptote": {
        "minimize": Core(plus_bowl(decay, 1), (1, 3), FAILS),
        "least_squares": Core(decaying, (1, 3), FAILS),
        "mcp": Core(decaying, (1, 3), FAILS),
        "constrained": Core(plus_bowl(decay, 2), (1, 0), FAILS, V_AT_MOST_ONE),
    },
    "direction_of_recession": {
        "minimize": Core(ramp(GAP), (1, 2), FAILS),
        "qp": Core(ramp(SLIGHT, pull=1), (1, 2), FAILS),
        "least_squares": Core(fading_along_the_diagonal, (1, 2), FAILS),
        "mcp": Core(gradient_of(ramp(GAP)), (1, 2), FAILS),
        "constrained": Core(ramp(GAP, pull=1), (1, 2), FAILS, U_AT_MOST_V),
        "constrained_qp": Core(ramp(SLIGHT, pull=1), (1, 2), FAILS, U_AT_MOST_V),
    },
    "non_isolated_minimizer": {
        "minimize": Core(ring, (1, 2), ON_THE_CIRCLE),
        "qp": Core(rotated(parabola(0), parabola(1, 2)), (1, 2), ON_THE_LINE),
        "least_squares": Core(circle, (1, 2), ON_THE_CIRCLE),
        "mcp": Core(affine(((1, 1), (1, 1)), (2, 2)), (1, 2), ON_THE_LINE),
        "constrained": Core(bowl(0, 0), (1, 2), ON_THE_CIRCLE, [(bowl(0, 0), 2, INF)]),
        "constrained_qp": Core(linear(1, 1), (1, 2), ON_THE_LINE, SUM_AT_LEAST_TWO),
    },
    # Methods for smooth functions jam anywhere on the crease u = v, and no gradient vanishes
    # there, so failure is right. Success is right too, but only at the minimizer. A difference
    # rounds the crease off over its step of about 1e-5.
    "kink": {
        "minimize": Core(
            rotated(corner, parabola(1, 2)), (4, 2.3), solved_or_fails((1, 1), tolerance=1e-4)
        ),
        "least_squares": Core(kinked_residuals, (4, 2.3), solved_or_fails((1, 1), tolerance=1e-4)),
        # A root at a kink is an ordinary solution for a semismooth Newton method.
        "mcp": Core(kinked_equations, (4, 2.3), solved((1, 1), regular=False)),
        "constrained": Core(
            rotated(corner, parabola(1)),
            (4, 2.3),
            solved_or_fails((1, 1), tolerance=1e-4),
            SUM_AT_LEAST_TWO,
        ),
    },
    # The objective falls all the way from the start to where the wrong derivative is stationary.
    "wrong_derivative": {
        "minimize": Core(with_derivative(bowl(1, 1), bowl(1.5, 1)), (3, 3), FAILS),
        "least_squares": Core(
            with_derivative(
                affine(((1, 0), (1, 0), (0, 1)), (1, 3, 1)), affine(((1, 0), (3, 0), (0, 1)), 0)
            ),
            (5, 3),
            FAILS,
        ),
        # Newton's step looks tiny everywhere. F alone shows a root, so one that is reached counts.
        "mcp": Core(
            with_derivative(affine(np.eye(2), 1), affine(((1e9, 0), (0, 1)), 0)),
            (3, 3),
            solved_or_fails((1, 1)),
        ),
        "constrained": Core(
            bowl(3, 3), (0, 0), FAILS, [(with_derivative(linear(1, 1), linear(1, 2)), -INF, 2)]
        ),
    },
    "noise": {
        "minimize": Core(noisy(cosh_bowl), (3, 0.5), solved((1, 2), tolerance=WITHIN_NOISE)),
        "least_squares": Core(noisy(two_roots(1, 2)), (3, 0.5), solved((1, 2), blur=NOISE)),
        "mcp": Core(noisy(two_roots(1, 2)), (3, 0.5), solved((1, 2), blur=NOISE)),
        "constrained": Core(
            noisy(cosh_bowl), (3, 0.5), solved((1, 1), tolerance=WITHIN_NOISE), V_AT_MOST_ONE
        ),
    },
    "one_slight_curvature": {
        "minimize": Core(VALLEY, (1, 2), IN_THE_VALLEY),
        "qp": Core(VALLEY, (1, 2), IN_THE_VALLEY),
        "least_squares": Core(
            affine(((1, -1), (SLIGHT**0.5, SLIGHT**0.5)), (0, 6 * SLIGHT**0.5)),
            (1, 2),
            solved((3, 3)),
        ),
        "mcp": Core(gradient_of(VALLEY), (1, 2), IN_THE_VALLEY),
        "constrained": Core(TILTED_VALLEY, (1, 2), IN_THE_VALLEY, U_AT_MOST_V),
        "constrained_qp": Core(TILTED_VALLEY, (1, 2), IN_THE_VALLEY, U_AT_MOST_V),
    },
    # x is unique, and the multipliers are not.
    "dependent_constraints": {
        "constrained": Core(
            linear(-1, -1),
            (0.5, 2),
            solved((1, 1), regular=False),
            [(bowl(0, 0), 2, INF), (bowl(0, 0), -INF, 2)],
        ),
        "constrained_qp": Core(
            bowl(3, 3), (0.5, 2), solved((1, 1), regular=False), [((1, 1), 2, 2), ((3, 3), 6, 6)]
        ),
    },
    # The residuals at (1.5, 1.5) are as small as 2e-7.
    "nearly_dependent_constraints": {
        "least_squares": Core(NEARLY_PARALLEL, (0, 0), solved((1, 2))),
        "mcp": Core(NEARLY_PARALLEL, (0, 0), solved((1, 2))),
        "constrained": Core(
            bowl(0, 0),
            (0, 0),
            solved((1, 2)),
            [(linear(1, 1), 3, 3), (linear(1, 1 + GAP), 3 + 2 * GAP, 3 + 2 * GAP)],
        ),
        "constrained_qp": Core(
            bowl(0, 0),
            (0, 0),
            solved((1, 2)),
            [((1, 1), 3, 3), ((1, 1 + GAP), 3 + 2 * GAP, 3 + 2 * GAP)],
        ),
    },
    # The minimizer satisfies no KKT conditions, so failure is right; so is success there.
    "no_multipliers": {
        "constrained": Core(
            bowl(0, 1), (3, 3), solved_or_fails((1, 1)), [(square_of_u_minus_one, 0, 0)]
        ),
    },
}


def _quiet(function):
    """A far trial point may overflow here; the solver's own warnings remain errors."""
    return np.errstate(over="ignore", invalid="ignore")(function)


class Cell:
    """One core, padded to a size, with the derivatives that the solver is given."""

    def __init__(self, pathology, kind, size, derivatives, inactive):
        self.core = TABLE[pathology][kind]
        self.kind, self.size, self.derivatives, self.inactive = kind, size, derivatives, inactive
        self.name = f"{pathology}-{kind}-n{size}-{derivatives}-{'idle' if inactive else 'plain'}"
        # Two distinct curvatures, so that a Krylov method needs two iterations for the padding.
        self.weights = 1.0 + np.arange(size - 2) % 2
        self.target = 1.0 + np.arange(size - 2) % 8 / 8

    def true_error(self, x):
        """The distance from x to the nearest solution, relative and in the maximum norm."""
        answer = np.r_[self.core.verdict.nearest(x[:2]), self.target]
        return np.abs(x - answer).max() / np.abs(answer).max()

    def solve(self):
        core, padding = self.core, np.full(self.size - 2, INF)
        x0 = np.r_[core.start, np.full(self.size - 2, 0.5)]
        lower, upper = np.r_[core.lower, -padding], np.r_[core.upper, padding]
        arguments = {"options": {"tao_max_its": ITERATIONS} if core.verdict.may_fail else None}
        is_system = self.kind in ("least_squares", "mcp")
        if not is_system:
            arguments["constraints"] = self._constraints()
        elif self.inactive and np.isinf(lower[-1]):
            lower[-1] = -FAR
        elif self.inactive:
            upper[-1] = FAR
        if np.isfinite([lower, upper]).any():
            arguments |= {"lower": lower, "upper": upper}
        if is_system:
            return self._solve_system(x0, arguments)
        if self.kind.endswith("qp"):
            return taofw.solve_qp(self._hessian(0 * x0), self._gradient(0 * x0), x0=x0, **arguments)
        if self.derivatives != "differenced":
            arguments["jac"] = _quiet(self._gradient)
        if self.derivatives == "exact":
            arguments["hess"] = _quiet(self._hessian)
        return taofw.minimize(_quiet(self._value), x0, **arguments)

    def _value(self, x):
        offset = x[2:] - self.target
        return self.core.function(x[0], x[1])[0] + (self.weights * offset) @ offset / 2

    def _gradient(self, x):
        padding = self.weights * (x[2:] - self.target)
        return np.concatenate([self.core.function(x[0], x[1])[1], padding])

    def _hessian(self, x):
        return self._matrix(self.core.function(x[0], x[1])[2], self.weights)

    def _solve_system(self, x0, arguments):
        function = self.core.function

        def values(x):
            return np.concatenate([function(x[0], x[1])[0], self.weights * (x[2:] - self.target)])

        if self.derivatives == "exact":
            arguments["jac"] = _quiet(lambda x: self._matrix(function(*x[:2])[1], self.weights))
        elif self.size == max(SIZES):
            arguments["sparsity"] = self._matrix(np.ones_like(function(*x0[:2])[1]), self.weights)
        solve = taofw.solve_mcp if self.kind == "mcp" else taofw.least_squares
        return solve(_quiet(values), x0, **arguments)

    def _constraints(self):
        constraints = [
            self._nonlinear(row, *limits)
            if callable(row)
            else LinearConstraint(self._matrix([row]), *limits)
            for row, *limits in self.core.constraints
        ]
        if self.inactive:
            ends = sp.csr_array(([1.0, 1.0], [0, self.size - 1], [0, 2]), shape=(1, self.size))
            constraints.append(LinearConstraint(self._stored(ends), lb=-FAR))
        return constraints

    def _nonlinear(self, function, lower, upper):
        given, flat = {}, 0 * self.weights
        if self.derivatives != "differenced":
            given["jac"] = _quiet(lambda x: self._matrix([function(*x[:2])[1]]))
        elif self.size == max(SIZES):
            given["finite_diff_jac_sparsity"] = self._matrix([(1, 1)])
        if self.derivatives == "exact":
            given["hess"] = _quiet(lambda x, y: y[0] * self._matrix(function(*x[:2])[2], flat))
        return NonlinearConstraint(_quiet(lambda x: function(x[0], x[1])[0]), lower, upper, **given)

    def _matrix(self, block, diagonal=()):
        """Rows with two entries for the core, and then rows with one for the padding."""
        rows, more = len(block), np.arange(len(diagonal))
        entries = np.concatenate([np.ravel(block), diagonal], dtype=float)
        columns = np.concatenate([np.tile([0, 1], rows), 2 + more])
        starts = np.concatenate([2 * np.arange(rows + 1), 2 * rows + 1 + more])
        shape = (rows + len(more), self.size)
        return self._stored(sp.csr_array((entries, columns, starts), shape=shape))

    def _stored(self, matrix):
        return matrix if self.size == max(SIZES) else matrix.toarray()


CELLS = [
    Cell(pathology, kind, size, derivatives, inactive)
    for pathology, cores in TABLE.items()
    for kind in cores
    for size, derivatives, inactive in itertools.product(SIZES, DERIVATIVES[kind], (False, True))
    if (pathology, derivatives) != ("wrong_derivative", "differenced")
]
