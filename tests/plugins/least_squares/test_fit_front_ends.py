"""Bad input, checkpoints, the manual's routines, the command, pictures, the example and ranks."""

import json
import runpy
from pathlib import Path

import mpi_jobs
import numpy as np
import pytest
from fits import DECAY, T, decay, exact_jacobian, fit, require

import taofw
from tao_least_squares.problems import spectrum
from taofw._cli.entry import run

JACOBIAN = exact_jacobian(decay)
HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("keywords", "phrase"),
    [
        ({"fun": lambda p: decay(p)[: 50 if p[0] == 1 else 49]}, "must not change"),
        ({"fun": lambda p: []}, "no residuals"),
        ({"fun": lambda p: decay(p).reshape(5, 10)}, "ravel"),
        ({"fun": lambda p: (decay(p), JACOBIAN(p))}, "jac=True"),
        ({"fun": lambda p: decay(p) + 1j}, "complex"),
        ({"fun": lambda p: None}, "None"),
        ({"jac": lambda p: JACOBIAN(p).T}, "transpose"),
        ({"jac": lambda p: JACOBIAN(p)[1:]}, r"\(49, 2\)"),
        ({"jac": "cs"}, "jac"),
        ({"sparsity": np.ones((2, 50))}, "transpose"),
        ({"loss": "l1"}, "soft_l1"),
        ({"f_scale": 0}, "f_scale"),
        ({"bounds": [(0, 1), (0, 1), (0, 1)]}, "pair"),
        ({"fun": lambda p: np.ma.masked_where(T > 4, decay(p))}, "masked"),
        ({"method": "tao_ssils"}, "tao_lm"),
        ({"method": "tao_nm"}, "tao_dfls"),
        ({"options": "-tao_test_gradient"}, "-tao_test_jacobian"),
    ],
)
def test_bad_input_names_its_cause(keywords, phrase):
    with pytest.raises(taofw.TaoError, match=phrase):
        taofw.least_squares(**{"fun": decay, "x0": [1, 2], **keywords})


@pytest.mark.parametrize("method", ["tao_lm", "tao_dfls"])
def test_nan_in_the_data(method):
    result = taofw.least_squares(
        lambda p: decay(p) + np.where(T > 4, np.nan, 0), [1, 2], method=method
    )
    assert result.reason is taofw.Reason.DIVERGED_NAN
    assert "10 of 50" in result.message and "residual 40" in result.message


@pytest.mark.parametrize("killed_at", [3, 7, 12])
def test_a_killed_calibration_loses_no_simulation(tmp_path, killed_at):
    def calibrate(seen, most=None, **options):
        def simulation(p):
            if len(seen) == most:
                raise SystemExit
            seen.append(tuple(p))
            return decay(p)

        return fit(simulation, [1, 2], "dfls", options=options)

    whole, before, after, file = [], [], [], {"tao_checkpoint": str(tmp_path / "fit")}
    unbroken = calibrate(whole)
    with pytest.raises(SystemExit):
        calibrate(before, killed_at, **file)
    assert np.array_equal(calibrate(after, tao_resume=True, **file).x, unbroken.x)
    assert before + after[2:] == whole  # Two evaluations show that the problem is the same.


def test_a_random_simulation_resumes(tmp_path):
    random, options = np.random.default_rng(0), f"-tao_checkpoint {tmp_path}/fit -tao_resume"

    def noisy(p):
        return decay(p) + random.normal(0, 1e-3, 50)

    fit(noisy, [1, 2], "dfls", options=f"{options} -tao_max_its 12")
    require(fit(noisy, [1, 2], "dfls", options=options), DECAY, 1e-2)


@pytest.mark.parametrize("form", ["dense", "differences", "dfls"])
@pytest.mark.parametrize(
    ("residual", "keywords"),
    [(lambda p: decay(p) + 1e-5, {}), (lambda p: decay(p)[1:], {}), (decay, {"loss": "huber"})],
)
def test_a_checkpoint_is_tied_to_the_data(tmp_path, form, residual, keywords):
    options = f"-tao_checkpoint {tmp_path}/fit -tao_resume"
    fit(decay, [1, 2], form, options=options)
    with pytest.raises(taofw.InputError, match="other values"):
        fit(residual, [1, 2], form, options=options, **keywords)


def test_the_manuals_routines(program):
    def residual(app, x, out, ctx):
        out[:] = ctx * decay(x)

    def jacobian(app, x, out, _, ctx):
        out[:] = ctx * JACOBIAN(x)

    tao, app, x = taofw.TaoCreate(None, "tao_brgn"), taofw.TaoApplicationCreate(), np.ones(2)
    taofw.TaoAppSetInitialSolutionVec(app, x)
    taofw.TaoAppSetResidualRoutine(app, np.empty(50), residual, 2.0)
    taofw.TaoAppSetJacobianResidualRoutine(app, np.empty((50, 2)), None, jacobian, 2.0)
    taofw.TaoSolveApplication(app, tao)
    np.testing.assert_allclose(x, DECAY)


@pytest.mark.parametrize("problem", ["spectrum", "survey --size 4"])
def test_the_command_solves_and_draws(program, capsys, problem):
    assert run(f"solve {problem} --plot fit.png".split()) == 0
    assert "tao_lm converged" in capsys.readouterr().out
    assert (program / "fit.png").stat().st_size > 10_000


def test_the_picture_has_data_fit_and_residuals(tmp_path):
    data = -decay(np.zeros(2))
    figure = fit(decay, [1, 2]).plot(tmp_path / "fit.png", measurements=(T, data))
    panels = {axes.get_title(): [line.get_ydata() for line in axes.lines] for axes in figure.axes}
    np.testing.assert_allclose(panels["Data and fit"], [data, 3 * np.exp(-T / 2)])
    np.testing.assert_allclose(panels["Residuals"][0], decay(DECAY), atol=1e-9)


def test_the_example_finds_the_wall():
    found = runpy.run_path(str(HERE.parents[2] / "examples/calibrate_conductivity.py"))
    result = found["fit"]
    assert np.all(np.abs(result.x - found["TRUTH"]) < 3 * result.standard_errors)
    assert np.all(result.standard_errors < 0.1 * result.x)
    require(found["black_box"], result.x, 1e-5)


def test_the_command_spreads_a_fit_over_ranks():
    done = mpi_jobs.run(2, "-m", "taofw", "solve", "spectrum", "--json")
    alone = taofw.Solver().solve(spectrum())
    assert json.loads(done.stdout)["fun"] == pytest.approx(alone.fun, rel=1e-10)


def test_two_ranks():
    assert mpi_jobs.run(2, "-m", "mpi4py", HERE / "fit_checks.py").stdout.count("checked") == 2
