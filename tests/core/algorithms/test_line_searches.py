"""The four line searches, driven directly and through a method."""

import math

import numpy as np
import pytest
from bound_problems import fenced
from hosted import hosted
from scipy.optimize import rosen, rosen_der

import taofw
from taofw.plugin import Point

SEARCHES = ["more-thuente", "armijo", "projected", "unit"]
DESCENDING = SEARCHES[:3]
START = np.tile([-1.2, 1.0], 3)


class Line:
    """A search on f from x0, which records where values and gradients were asked for."""

    def __init__(self, name, f, gradient, x0=(0.0,), options="", **bounds):
        self.values, self.gradients = [], []
        self.search = hosted(
            lambda setup: setup.line_search(name),
            lambda x: self.values.append(x.copy()) or float(np.sum(f(x))),
            x0,
            options,
            gradient=lambda x, g: self.gradients.append(x.copy()) or gradient(x),
            **bounds,
        )
        self.problem = self.search.problem
        self.start, self.trial = self.problem.start, Point.empty(self.problem.space)
        self.values.clear()
        self.gradients.clear()

    def __call__(self, step=1.0, direction=(1.0,)):
        direction = np.array(direction, dtype=float)
        with np.errstate(all="ignore"):
            return self.search.search(self.problem, self.start, direction, self.trial, step=step)

    @property
    def steps(self):
        return [x[0] for x in self.values]


def parabola(name, options="", minimizer=1.0):
    return Line(
        name, lambda x: (x - minimizer) ** 2, lambda x: 2 * (x - minimizer), options=options
    )


def wiggle(t, beta=0.01, turns=39):
    inner = (t - 1) ** 2 / (2 * beta) + beta / 2, (t - 1) / beta
    f, g = inner if abs(t - 1) < beta else (abs(t - 1), np.sign(t - 1))
    angle = turns * np.pi * t / 2
    return f + 2 * (1 - beta) / (turns * np.pi) * np.sin(angle), g + (1 - beta) * np.cos(angle)


def yanai(first, second):
    a, b = (math.hypot(1, beta) - beta for beta in (first, second))

    def function(t):
        right, left = np.hypot(1 - t, second), np.hypot(t, first)
        return a * right + b * left, a * (t - 1) / right + b * t / left

    return function


def rational(t):
    return -t / (t * t + 2), (t * t - 2) / (t * t + 2) ** 2


def quintic(t):
    t = t + 0.004
    return t**5 - 2 * t**4, 5 * t**4 - 8 * t**3


# The six functions of Moré and Thuente (1994), with their ftol and gtol.
PAPER = [
    (rational, 1e-3, 0.1),
    (quintic, 0.1, 0.1),
    (wiggle, 0.1, 0.1),
    (yanai(1e-3, 1e-3), 1e-3, 1e-3),
    (yanai(1e-2, 1e-3), 1e-3, 1e-3),
    (yanai(1e-3, 1e-2), 1e-3, 1e-3),
]


@pytest.mark.parametrize(("function", "ftol", "gtol"), PAPER)
def test_more_thuente_on_the_functions_of_its_paper_beside_minpack(function, ftol, gtol):
    from scipy.optimize._dcsrch import DCSRCH

    (f0, g0), theirs = function(0.0), []
    options = {"tao_ls_ftol": ftol, "tao_ls_gtol": gtol}
    line = Line(
        "more-thuente", lambda x: function(x[0])[0], lambda x: function(x[0])[1], options=options
    )
    minpack = DCSRCH(
        lambda t: theirs.append(t) or function(t)[0],
        lambda t: function(t)[1],
        *(ftol, gtol, 1e-10, 0.0, 1e10),
    )
    for first in (1e-3, 1e-1, 1e1, 1e3):
        step = line(first).step
        f, g = function(step)
        assert f <= f0 + ftol * step * g0 and abs(g) <= gtol * abs(g0)
        assert (line.trial.x[0], line.trial.fun, line.trial.gradient[0]) == (step, f, g)
        minpack(first, phi0=f0, derphi0=g0)
    assert len(line.values) <= 1.1 * len(theirs)


def test_a_gross_overshoot_on_a_quartic_costs_one_more_evaluation():
    line = Line("more-thuente", lambda x: x**4 - 4 * x, lambda x: 4 * x**3 - 4)
    assert line(1e4).step == pytest.approx(1.0)
    assert len(line.values) == 2


def test_rtol_ends_a_search_at_a_kink_with_its_best_point():
    counts = []
    for rtol in (1e-1, 1e-8):
        options = {"tao_ls_rtol": rtol}
        line = Line(
            "more-thuente",
            lambda x: abs(x - 0.3),
            lambda x: np.where(x > 0.3, 1.0, -1.0),
            options=options,
        )
        assert line().step == pytest.approx(0.3, rel=rtol)
        assert line.trial.fun == min(abs(t - 0.3) for t in line.steps)
        assert len(set(line.steps)) == len(line.steps)
        counts.append(len(line.steps))
    assert counts[0] < counts[1]


def test_armijo_follows_its_rule_and_asks_for_one_gradient():
    line = parabola("armijo", "-tao_armijo_alpha 8 -tao_armijo_beta 0.25 -tao_armijo_sigma 0.8")
    # Decrease by a share sigma holds up to the step 2 (1 - sigma).
    assert line().step == 0.125
    assert line.steps == [8, 2, 0.5, 0.125]
    assert np.ravel(line.gradients).tolist() == [0.125]


@pytest.mark.parametrize(("memory", "accepted"), [(1, 0.375), (2, 0.75)])
def test_a_non_monotone_search_may_rise_below_an_earlier_value(memory, accepted):
    line = parabola("armijo", f"-tao_armijo_memory_size {memory}")
    line(0.75)
    line.start.swap(line.trial)
    assert line(3.0).step == accepted


def test_projected_goes_to_the_minimizer_of_the_parabola_and_honours_ftol():
    assert parabola("projected")(10.0).step == pytest.approx(1.0)
    assert parabola("projected")(1.5).step == 1.5
    assert parabola("projected", "-tao_ls_ftol 0.4")(1.5).step == 0.75


def test_unit_takes_the_step_even_uphill():
    line = parabola("unit", minimizer=0.1)
    assert line().step == 1.0 and line.trial.fun > line.start.fun and line.trial.has_gradient


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize("broken", ["value", "gradient"])
def test_nan_shortens_the_step(name, broken):
    def spoilt(part, function):
        return lambda x: function(x) + (math.nan if part == broken and x[0] > 0.2 else 0.0)

    line = Line(
        name, spoilt("value", lambda x: (x - 1) ** 2), spoilt("gradient", lambda x: 2 * x - 2)
    )
    assert 0 < line(1e6).step <= 0.2
    assert line.trial.gradient == 2 * line.trial.x - 2


@pytest.mark.parametrize("name", SEARCHES)
def test_stepmax_and_an_uphill_direction(name):
    assert parabola(name, "-tao_ls_stepmax 0.01")().step == 0.01
    line = parabola(name)
    assert "does not descend" in line(direction=[-1.0]).failure and not line.values


@pytest.mark.parametrize("name", DESCENDING)
def test_stepmin_and_maxfev_end_a_search(name):
    line = parabola(name, "-tao_ls_stepmin 3")
    assert "-tao_ls_stepmin" in line(100.0).failure and min(line.steps) == 3
    line = Line(name, lambda x: x, lambda x: -1.0, options="-tao_ls_maxfev 4")
    assert "-tao_ls_maxfev" in line().failure and len(line.values) == 4


def test_contradictory_limits_are_refused():
    with pytest.raises(taofw.InputError, match="stepmin <= -tao_ls_stepmax"):
        parabola("armijo", "-tao_ls_stepmin 2 -tao_ls_stepmax 1")


@pytest.mark.parametrize("name", DESCENDING)
@pytest.mark.parametrize("seed", range(10))
def test_the_projected_path_gives_sufficient_decrease_at_distinct_points(name, seed):
    random = np.random.default_rng(seed)
    x0 = np.clip(random.normal(size=6), -1, 1)
    line = Line(name, fenced(rosen, -1, 1), rosen_der, x0, lower=-1.0, upper=1.0)
    direction = -rosen_der(x0) * random.uniform(0.1, 10, 6)
    step = line(10.0 ** random.uniform(-6, 2), direction).step
    x = np.clip(x0 + step * direction, -1, 1)
    assert step > 0 and np.array_equal(line.trial.x, x)
    assert rosen(x) <= rosen(x0) + 1e-4 * rosen_der(x0) @ (x - x0)
    assert len({tuple(point) for point in line.values}) == len(line.values)


@pytest.mark.parametrize("name", DESCENDING)
@pytest.mark.parametrize(
    "blur",
    [
        lambda f, x: f + 1e9,
        lambda f, x: (f + 1e6) - 1e6,
        lambda f, x: f + 1 + 1e-9 * np.sin(1e12 * x.sum()),
    ],
    ids=["offset", "cancellation", "noise"],
)
def test_the_gradient_falls_where_f_no_longer_shows_it(name, blur):
    options = {"tao_ls_type": name}
    result = taofw.minimize(
        lambda x: blur(rosen(x), x), START, jac=rosen_der, method="lmvm", tol=1e-9, options=options
    )
    assert result.success and np.linalg.norm(rosen_der(result.x)) <= 1e-9


@pytest.mark.parametrize("name", DESCENDING)
@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_a_wrong_gradient_fails_promptly_with_advice(name, offset):
    result = taofw.minimize(
        lambda x: rosen(x) + offset,
        START,
        jac=lambda x: -rosen_der(x),
        options={"tao_ls_type": name},
    )
    assert result.reason is taofw.Reason.DIVERGED_LS_FAILURE and result.nit == 0
    assert "-tao_test_gradient" in result.message


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize("method", ["lmvm", "cg", "blmvm"])
def test_an_unbounded_objective_is_recognised(method, name):
    result = taofw.minimize(
        np.sum, np.ones(3), jac=np.ones_like, method=method, options={"tao_ls_type": name}
    )
    assert result.reason is taofw.Reason.DIVERGED_UNBOUNDED


def test_a_distant_minimum_is_not_called_unbounded():
    result = taofw.minimize(lambda x: x @ (0.5e-20 * x - 1), [0.0], jac=lambda x: 1e-20 * x - 1)
    assert result.success and result.x == pytest.approx(1e20, rel=1e-6)
