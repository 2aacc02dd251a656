"""Sparse fits with about 40,000 parameters and 200,000 residuals, beside SciPy's trf.

Each solver runs in a process of its own. SciPy is stopped as soon as its cost is within 1e-6 of
the minimum; taofw runs at its defaults, to the end.
"""

import harness  # isort: skip
import contextlib
import signal
import time

import numpy as np
import scipy.optimize
import scipy.sparse

import taofw
from tao_least_squares.problems import survey

_CLOSE = 1e-6
_VIEWS = 8  # Cameras that see each point.

SCIPY = {
    "defaults": {},
    "x_scale='jac'": {"x_scale": "jac"},
    **{
        f"x_scale='jac', LSMR to {tolerance:g}": {
            "x_scale": "jac",
            "tr_options": {"atol": tolerance, "btol": tolerance, "regularize": False},
        }
        for tolerance in (1e-3, 1e-4, 1e-6)
    },
}


def survey_network(parameters):
    app = survey(round((parameters / 2) ** 0.5))
    return app.x0, lambda x: app.residual(x, None), lambda x: app.jacobian(x, None)


def bundle_adjustment(parameters):
    """Cameras along a street, with six parameters each. Nothing fixes position, turn or scale."""
    random, cameras = np.random.default_rng(0), max(parameters // 200, 2 * _VIEWS)
    points = (parameters - 6 * cameras) // 3
    first = np.arange(points) * (cameras - _VIEWS + 1) // points
    seen_by = (first[:, None] + np.arange(_VIEWS)).ravel()
    seen = np.repeat(np.arange(points), _VIEWS)
    poses = random.normal(0, 0.05, (cameras, 6)) + np.outer(np.arange(cameras), np.eye(6)[0])
    places = random.uniform([0, -4, 6], [_VIEWS, 4, 14], (points, 3)) + np.outer(first, [1, 0, 0])
    columns = np.hstack(
        (6 * seen_by[:, None] + np.arange(6), 6 * cameras + 3 * seen[:, None] + np.arange(3))
    )
    indices, starts = np.repeat(columns, 2, axis=0).ravel(), np.arange(0, 18 * seen.size + 1, 9)

    def view(x):
        """Each point in its camera's frame, by Cayley's rotation, with that rotation."""
        pose, place = x[: 6 * cameras].reshape(-1, 6), x[6 * cameras :].reshape(-1, 3)
        skew = np.cross(np.eye(3), pose[:, None, 3:])
        inverse = np.linalg.inv(np.eye(3) - skew)
        turn, offset = (2 * inverse - np.eye(3))[seen_by], place[seen] - pose[seen_by, :3]
        return np.einsum("kij,kj->ki", turn, offset), offset, turn, inverse[seen_by]

    def pixels(x):
        v = view(x)[0]
        return (1000 * v[:, :2] / v[:, 2:]).ravel()

    def jacobian(x):
        v, offset, turn, inverse = view(x)
        projection = np.zeros((seen.size, 2, 3))
        projection[:, 0, 0] = projection[:, 1, 1] = 1000 / v[:, 2]
        projection[:, :, 2] = -1000 * v[:, :2] / v[:, 2:] ** 2
        by_place, by_turn = projection @ turn, np.cross((v + offset)[:, None], projection @ inverse)
        entries = np.concatenate((-by_place, by_turn, by_place), axis=2).ravel()
        return scipy.sparse.csr_array((entries, indices, starts), shape=(2 * seen.size, x.size))

    truth = np.append(poses, places)
    measured = pixels(truth) + random.normal(0, 0.5, 2 * seen.size)
    x0 = np.append(random.normal(poses, [0.05] * 3 + [0.005] * 3), random.normal(places, 0.2))
    return x0, lambda x: pixels(x) - measured, jacobian


PROBLEMS = {"survey network": survey_network, "bundle adjustment": bundle_adjustment}


def ours(name, parameters):
    x0, residual, jacobian = PROBLEMS[name](parameters)
    began = time.process_time()
    result = taofw.least_squares(residual, x0, jac=jacobian)
    seconds, gigabytes = time.process_time() - began, harness.peak_gigabytes()
    assert result.success, result.message
    return seconds, result.fun, result.njev, gigabytes, result.jacobian.shape


def scipys(name, parameters, settings, least, most_seconds):
    x0, residual, jacobian = PROBLEMS[name](parameters)

    costs, began = [np.sum(residual(x0) ** 2) / 2], time.process_time()

    def note(intermediate_result):
        costs.append(intermediate_result.cost)
        if costs[-1] <= (1 + _CLOSE) * least:
            raise StopIteration

    def interrupt(*_):  # One call of LSMR can take many minutes.
        raise TimeoutError

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, most_seconds)
    never = {"ftol": None, "xtol": 1e-15, "gtol": None}
    with contextlib.suppress(TimeoutError):
        scipy.optimize.least_squares(residual, x0, jacobian, callback=note, **never, **settings)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return time.process_time() - began, costs[-1], len(costs), harness.peak_gigabytes()


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--parameters", type=int, nargs="+", default=[40_000])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seconds", type=float, default=36, help="the most for SciPy; 0 skips it")
    given = parser.parse_args()

    def rows(name, parameters):
        seconds, least, jacobians, gigabytes, (m, n) = harness.isolated(ours, name, parameters)
        yield f"{name}, {m} x {n}", "tao_lm", seconds, jacobians, 0.0, gigabytes
        for label, settings in list(SCIPY.items())[: 1 if given.quick else None]:
            if given.seconds:
                arguments = name, parameters, settings, least, given.seconds
                seconds, cost, jacobians, gigabytes = harness.isolated(scipys, *arguments)
                yield "", f"trf, {label}", seconds, jacobians, cost / least - 1, gigabytes

    sizes = [400] if given.quick else given.parameters
    harness.print_table(
        ["Problem", "Solver", "CPU seconds", "Jacobians", "Excess cost", "Peak GB"],
        (row for name in given.problems for size in sizes for row in rows(name, size)),
    )


if __name__ == "__main__":
    main()
