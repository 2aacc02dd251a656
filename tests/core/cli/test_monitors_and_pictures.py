"""What shows a solve: the progress line, the history file and the pictures."""

import io
import json
import sys
from pathlib import Path

import attrs
import matplotlib.pyplot
import numpy as np
import pytest

import taofw
from taofw import InputError, Solver
from taofw._io.monitors import progress
from taofw.problems import bearing, obstacle, torsion

pytestmark = pytest.mark.usefixtures("program")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("pause", [0.0, 1e9])
def test_progress_in_a_pipe_is_plain_and_has_the_first_and_last_iterate(capsys, monkeypatch, pause):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", pause)
    result = Solver(options="-tao_progress").solve(bearing(8, 12))
    rows = [line.split() for line in capsys.readouterr().out.split("\n")[:-1]]
    assert [int(row[3]) for row in rows] == list(
        range(0, result.nit + 1, result.nit if pause else 1)
    )
    assert float(rows[-1][6]) == pytest.approx(-0.1834372196, abs=1e-10)


def test_progress_on_a_terminal_is_one_line_that_fits_and_ends_after_an_error(monkeypatch):
    def fail(status):
        if status.nit == 2:
            raise RuntimeError

    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "30")
    with pytest.raises(RuntimeError):
        Solver("blmvm", options="-tao_progress", callback=fail).solve(bearing(8, 12))
    shown = terminal.getvalue()
    assert shown.count("\n") == 1 and shown.endswith("\n")
    assert {len(drawn) for drawn in shown[1:-1].split("\r")} == {29}
    assert "iter    2" in shown.rpartition("\r")[2]


def test_the_csv_history_is_the_results_and_grows_during_the_solve():
    def count(status):
        assert len(Path("h.csv").read_text().splitlines()) == status.nit + 2

    solver = Solver(options="-tao_history h.csv", callback=count)
    solver.solve(bearing(8, 12, 0.5))
    result = solver.solve(bearing(8, 12))
    table = np.genfromtxt("h.csv", delimiter=",", names=True)
    for name in result.history.dtype.names:
        assert (table[name] == result.history[name]).all()


def test_the_json_lines_history_goes_on_after_a_checkpoint():
    options = "-tao_history h.jsonl -tao_checkpoint saved -tao_resume"
    Solver("blmvm", options=f"{options} -tao_max_its 3").solve(bearing(8, 12))
    result = Solver("blmvm", options=options).solve(bearing(8, 12))
    records = [json.loads(line) for line in Path("h.jsonl").read_text().splitlines()]
    assert list({r["nit"]: r["fun"] for r in records}.values()) == result.history.fun.tolist()
    assert records[0]["radius"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-tao_monitor_type history", "needs a file"),
        ("-tao_history nowhere/h.csv", "does not exist"),
        ("-tao_history h.json", "name it .jsonl"),
        ("-tao_history old.csv -tao_misspelt", "no option"),
    ],
)
def test_a_refused_solve_leaves_an_old_history_alone(options, message):
    Path("old.csv").write_text("old")
    with pytest.raises(InputError, match=message):
        Solver(options=options).solve(bearing(2))
    assert Path("old.csv").read_text() == "old"


def panel(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title().endswith(title))
    return axes


@pytest.mark.parametrize("method", ["gpcg", "bqpip"])
def test_the_picture_shows_the_active_set_and_the_history(method):
    truth = Solver("gpcg").solve(bearing(8, 12)).x.reshape(12, 8) == 0
    result = Solver(method).solve(bearing(8, 12))
    figure = result.plot("p.png")
    active = panel(figure, "Active set")
    red, green, blue, _ = np.moveaxis(active.images[0].get_array(), -1, 0)
    assert (((red == green) & (green == blue)) == truth).all() and truth.mean() == 0.375
    assert active.get_legend().get_texts()[0].get_text() == "at the lower bound (38%)"
    assert (panel(figure, "converged").lines[0].get_ydata() == result.history.gnorm).all()
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("application", "titles"),
    [
        (obstacle(9, 1), ["Solution"]),
        (bearing(1, 1), ["Solution"]),
        (obstacle(4, 3), ["Solution, slice [2, :, :]", "Active set"]),
        (torsion(2, bounded=False), ["Solution", "Contours"]),
        (attrs.evolve(bearing(3), grid=None), []),
    ],
)
def test_any_grid_or_none_can_be_drawn(application, titles):
    figure = Solver().solve(application).plot(io.BytesIO())
    drawn = [axes.get_title() for axes in figure.axes if axes.get_title()]
    assert drawn == [*titles, "tao_gpcg converged"]


def test_a_solve_without_iterates_can_be_shown():
    figure = taofw.minimize(lambda x: np.nan, [1.0]).plot()
    assert figure.axes[0].get_title().endswith("did not converge")
    assert matplotlib.pyplot.fignum_exists(figure.number)
    matplotlib.pyplot.close(figure)


def test_a_false_grid_is_refused():
    with pytest.raises(InputError, match="9 points"):
        Solver().solve(attrs.evolve(bearing(3), grid=(2, 2))).plot("p.png")


def test_compare_draws_a_curve_for_each_method(command):
    assert command("compare torsion --size 4 --methods gpcg,blmvm --plot c.svg").status == 0
    assert all(name in Path("c.svg").read_text() for name in ("tao_gpcg", "tao_blmvm"))


def test_without_matplotlib_the_command_says_so_before_it_solves(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    ran = command("solve bearing --size 4 --plot p.png")
    assert ran.is_refusal("pip install matplotlib") and not ran.out
