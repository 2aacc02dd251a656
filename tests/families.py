"""Seeded random problems whose answers are known, and a judge of what a solve makes of them.

Each problem is built in natural units, in which the answer's entries are about 1, and then posed in
others. Answers and data are short binary fractions and units are powers of two, so that posing a
problem rounds nothing and its answer is exact.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import taofw

EPS = np.finfo(float).eps
SIZES = (2, 3, 5, 10, 30, 100, 101, 200)


@attrs.frozen
class Problem:
    description: str
    solve: functools.partial
    answers: np.ndarray  # A row for each local solution, in natural units.
    units: np.ndarray
    limit: float  # The relative change in the answer that rounding the data could cause.
    exact: bool  # The Hessian or Jacobian is given, so the error must be computed.

    @property
    def tolerance(self):
        """Ten times the default accuracy; or the limit, with room for sums of 200 terms."""
        return max(1e-6, 30 * self.limit)


@attrs.frozen
class Outcome:
    verdict: str  # "right", "failed" or "false success"
    distance: float  # The relative error in natural units, where every variable counts.
    true_error: float  # The relative error in the posed units, in the maximum norm.
    error: float  # What the result claims.
    understated: bool
    unstated: bool
    result: taofw.Result

    def __str__(self):
        return (
            f"{self.verdict}, off by {self.distance:.1e}, true error {self.true_error:.1e}, "
            f"error {self.error:.1e}, {self.result.nfev} evaluations: {self.result.message}"
        )


def judge(problem, **arguments):
    result = problem.solve(**arguments)
    offsets = np.abs(result.x / problem.units - problem.answers)
    nearest = np.argmin(offsets.max(axis=1))
    offset, size = offsets[nearest], np.abs(problem.answers[nearest])
    distance = offset.max() / size.max()
    true_error = (offset * problem.units).max() / (size * problem.units).max()
    verdict = "right" if distance <= problem.tolerance else "false success"
    return Outcome(
        verdict if result.success else "failed",
        distance,
        true_error,
        result.error,
        understated=result.success and true_error > 10 * result.error + 1e-15,
        unstated=result.success and problem.exact and not np.isfinite(result.error),
        result=result,
    )


# Parts


def _on_grid(values, bits):
    return np.round(values * 2.0**bits) / 2.0**bits


def _rotation(random, n):
    return np.linalg.qr(random.normal(size=(n, n)))[0]


def _eighths(random, n):
    """Multiples of 1/8 from 1 to 2."""
    return random.integers(8, 17, n) / 8


def _answer(random, n):
    return _eighths(random, n) * random.choice([-1, 1], n)


class _Units:
    """Poses a problem in units: the natural ones, one for all variables, or one for each."""

    def __init__(self, random, n):
        self.random, self.name = random, random.choice(["natural", "common", "mixed"])
        self.x, self.f = self.draw(n), self.draw(1)[0]

    def draw(self, count):
        if self.name == "natural":
            return np.ones(count)
        if self.name == "common":
            return np.full(count, 2.0 ** self.random.integers(-39, 40))  # From 1e-12 to 1e12.
        return 2.0 ** self.random.integers(-20, 21, count)

    def hessian(self, matrix):
        return matrix / np.outer(self.x, self.x)

    def minimize(self, value, gradient, hessian, start, **arguments):
        if hessian:
            arguments["hess"] = lambda x: self.f * self.hessian(hessian(x / self.x))
        return functools.partial(
            taofw.minimize,
            lambda x: self.f * value(x / self.x),
            start * self.x,
            jac=lambda x: self.f * gradient(x / self.x) / self.x,
            **arguments,
        )

    def solve_qp(self, A, c, **arguments):
        A, c = self.f * self.hessian(A), self.f * c / self.x
        return functools.partial(taofw.solve_qp, A, c, **arguments)

    def system(self, solve, values, jacobian, start, rows, **arguments):
        if jacobian:
            arguments["jac"] = lambda x: rows[:, None] * jacobian(x / self.x) / self.x
        return functools.partial(
            solve, lambda x: rows * values(x / self.x), start * self.x, **arguments
        )

    def linear(self, A, lower, upper):
        rows = self.draw(len(A))
        return LinearConstraint(rows[:, None] * A / self.x, rows * lower, rows * upper)


# Families


def ill_conditioned(random, index, exponents):
    """Strongly convex or monotone, with the condition number 10 ** (one of `exponents`)."""
    kind = ("minimize", "qp", "least_squares", "mcp")[index % 4]
    exponent, spectrum = random.choice(exponents), random.choice(["log-spaced", "one-slight"])
    exact, bounded = kind == "qp" or random.random() < 0.5, random.random() < 0.5
    # A first-order method needs about sqrt(condition) iterations for a wide, dense spectrum. With
    # many variables that would test the limit on iterations, and not the verdict.
    slow = kind == "minimize" and not exact and spectrum == "log-spaced" and exponent > 4
    n = random.choice(SIZES[:4] if slow else SIZES)
    curvatures = np.logspace(-exponent, 0, n)
    if spectrum == "one-slight":
        curvatures[1:] = random.uniform(0.3, 1, n - 1)
    Q, best, units = _rotation(random, n), _answer(random, n), _Units(random, n)
    # The error along the slightest curvature is as large as x, and the gradient barely shows it.
    start = best + random.uniform(-1, 1, n) + Q[:, 0] / np.abs(Q[:, 0]).max()

    active = np.arange(n) < (random.integers(n // 4 + 1 + (n < 4)) if bounded else 0)
    duals = np.where(active, _eighths(random, n), 0)
    bounds = {"lower": np.where(active, best, -10) * units.x} if bounded else {}
    # On this grid A @ best is exact, and the smallest eigenvalue stays positive.
    A = (Q * curvatures) @ Q.T
    A = _on_grid((A + A.T) / 2, 46)
    limit = EPS / np.linalg.eigvalsh(A[~active][:, ~active])[0]

    def bent(x):
        """The coordinates along the eigenvectors, a cubic of them, and its slope."""
        t = (x - best) @ Q
        return t, t + t**3 / 10, 1 + 0.3 * t**2

    if kind == "qp":
        solve = units.solve_qp(A, duals - A @ best, **bounds)
    elif kind == "minimize":

        def value(x):
            t = bent(x)[0]
            return curvatures @ (t**2 / 2 + t**4 / 40) + duals @ (x - best)

        solve = units.minimize(
            value,
            lambda x: Q @ (curvatures * bent(x)[1]) + duals,
            (lambda x: (Q * (curvatures * bent(x)[2])) @ Q.T) if exact else None,
            start,
            **bounds,
        )
    elif kind == "least_squares":
        # The condition number is that of JᵀJ. One more residual presses on each active bound.
        U = _rotation(random, n) * np.sqrt(curvatures)
        solve = units.system(
            taofw.least_squares,
            lambda x: np.r_[U @ bent(x)[1], (x - best + duals)[active]],
            (lambda x: np.vstack([(U * bent(x)[2]) @ Q.T, np.eye(n)[active]])) if exact else None,
            start,
            np.full(n + active.sum(), units.f),
            **bounds,
        )
    else:
        skew = random.normal(size=(n, n)) * np.sqrt(np.outer(curvatures, curvatures) / (8 * n))
        skew -= skew.T
        solve = units.system(
            taofw.solve_mcp,
            lambda x: Q @ (curvatures * bent(x)[1] + skew @ bent(x)[0]) + duals,
            (lambda x: Q @ (np.diag(curvatures * bent(x)[2]) + skew) @ Q.T) if exact else None,
            start,
            units.draw(n),
            **bounds,
        )
    description = f"{kind} n={n} 1e{exponent} {spectrum} {'bounded' if bounded else 'free'}"
    return _problem(description, solve, [best], units, limit, exact)


def nearly_degenerate(random, index):
    """Strongly convex, with KKT conditions that barely tell which constraints are active."""
    kind = ("qp", "linear", "nonlinear")[index % 3]
    flaws = ["tiny-multiplier", "tiny-slack", "weakly-active", "parallel", "wedge"]
    # Curved equations would have other solutions too.
    flaw = random.choice(flaws if kind == "nonlinear" else [*flaws, "parallel-equations"])
    n, bits = random.choice(SIZES[:-1]), random.integers(10, 31)
    exact, gap, m = kind == "qp" or random.random() < 0.5, 2.0**-bits, max(2, n // 2)
    Q, best, units = _rotation(random, n), _answer(random, n), _Units(random, n)
    H = (Q * random.uniform(0.3, 1, n)) @ Q.T
    H = _on_grid((H + H.T) / 2, 10)

    # Constraint i is A[i] @ d + bends[i] * (d @ d) / 2 <= slacks[i], with d = x - best.
    A, bends = _on_grid(_rotation(random, n)[:m], 6), np.full(m, 1 / 8)
    active = (np.arange(m) < 2) | (random.random(m) < 0.5)
    multipliers = np.where(active, _eighths(random, m), 0)
    slacks = np.where(active, 0, _eighths(random, m))
    is_equation = np.zeros(m, bool)
    if flaw == "tiny-multiplier":
        multipliers[0] = gap
    elif flaw == "tiny-slack":
        multipliers[0], slacks[0] = 0, gap
    elif flaw == "weakly-active":
        multipliers[0] = 0
    elif flaw == "parallel":
        A[1] = A[0] + gap * A[1]
    elif flaw == "wedge":
        A[1], multipliers[:2], bends[:2] = gap * A[1] - A[0], 1 / gap, gap / 8
    else:
        A[1], multipliers[:2], is_equation[:2] = A[0] + gap * A[1], (-1 / gap, 1 / gap), True
    pull = -(multipliers[:2] @ A[:2]) - multipliers[2:] @ A[2:]  # The large terms cancel first.
    limit = EPS * np.linalg.norm(best) / np.linalg.svd(A[active], compute_uv=False)[-1]

    if kind == "nonlinear":
        rows, u = units.draw(m), units.x
        curvature = {"hess": lambda x, y: (y * rows) @ bends * units.hessian(np.eye(n))}
        constraint = NonlinearConstraint(
            lambda x: rows * (A @ (x / u - best) + bends * np.sum((x / u - best) ** 2) / 2),
            -np.inf,
            rows * slacks,
            lambda x: rows[:, None] * (A + np.outer(bends, x / u - best)) / u,
            **(curvature if exact else {}),
        )
    else:
        upper = A @ best + slacks
        constraint = units.linear(A, np.where(is_equation, upper, -np.inf), upper)
    if kind == "qp":
        solve = units.solve_qp(H, pull - H @ best, constraints=constraint)
    else:
        solve = units.minimize(
            lambda x: (H @ (x - best) / 2 + pull) @ (x - best),
            lambda x: H @ (x - best) + pull,
            (lambda x: H) if exact else None,
            best + random.uniform(-1, 1, n),
            constraints=constraint,
        )
    return _problem(f"{kind} n={n} {flaw} gap=2^-{bits}", solve, [best], units, limit, exact)


def saddle(random, index):
    """A double well along one oblique direction, started on the ridge between its two minima."""
    kind = ("free", "bounded", "inactive-row", "active-row")[index % 4]
    n, exact, exponent = random.choice(SIZES), random.random() < 0.5, random.integers(5)
    B, centre, units = _on_grid(_rotation(random, n), 8), 3 * _answer(random, n), _Units(random, n)
    depth, curvatures = 10.0**-exponent, random.uniform(0.3, 1, n - 1)
    slopes = np.r_[np.zeros(n - 2), kind == "active-row"]

    def value(x):
        t = B @ (x - centre)
        return depth * (t[0] ** 2 - 1) ** 2 / 4 + (curvatures * t[1:] / 2 + slopes) @ t[1:]

    def gradient(x):
        t = B @ (x - centre)
        return np.r_[depth * t[0] * (t[0] ** 2 - 1), curvatures * t[1:] + slopes] @ B

    def hessian(x):
        return (B.T * np.r_[depth * (3 * (B[0] @ (x - centre)) ** 2 - 1), curvatures]) @ B

    arguments = {}
    if kind == "bounded":
        arguments = {"lower": (centre - 20) * units.x, "upper": (centre + 20) * units.x}
    elif kind != "free":
        lowest = B[-1:] @ centre - (20 if kind == "inactive-row" else 0)
        arguments = {"constraints": units.linear(B[-1:], lowest, np.inf)}
    start = centre + np.linalg.solve(B, np.r_[0, random.uniform(0.5, 1.5, n - 1)])
    solve = units.minimize(value, gradient, hessian if exact else None, start, **arguments)
    # B is nearly orthogonal, so this is as accurate as the sum with the centre can hold.
    offset = np.linalg.solve(B, np.eye(n)[0])
    description = f"{kind} n={n} depth=1e-{exponent}"
    return _problem(
        description, solve, [centre + offset, centre - offset], units, EPS / depth, exact
    )


def _problem(description, solve, answers, units, limit, exact):
    description += f" {'with' if exact else 'without'}-matrix {units.name}-units"
    return Problem(description, solve, np.array(answers), units.x, limit, exact)


FAMILIES: dict[str, Callable] = {
    "condition-1e2-1e6": functools.partial(ill_conditioned, exponents=range(2, 7)),
    "condition-1e7-1e9": functools.partial(ill_conditioned, exponents=range(7, 10)),
    "condition-1e10-1e12": functools.partial(ill_conditioned, exponents=range(10, 13)),
    "degenerate": nearly_degenerate,
    "saddle": saddle,
}


def names(family, seed, count):
    return [f"{family}:{seed}:{index}" for index in range(count)]


def problem(name):
    """The problem that "family:seed:index" stands for."""
    family, seed, index = name.split(":")
    random = np.random.default_rng([int(seed), int(index), *family.encode()])
    return FAMILIES[family](random, int(index))
