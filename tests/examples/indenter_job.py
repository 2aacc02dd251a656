"""One rank of the DOLFINx example, instrumented: prints what it saw as JSON."""

import json
import runpy
import sys

import numpy as np

import taofw
from tao_bound.blmvm import Blmvm
from tao_bound.multilevel import Multilevel
from taofw._linalg.petsc.operator import PetscOperator

example = runpy.run_path(sys.argv[1])
taofw.TaoInitialize(sys.argv)
film = example["Film"](example["MPI"].COMM_WORLD, points=1200)
comm = film.comm


def whole(vector):
    return np.concatenate(comm.allgather(vector.array_r.copy()))


def residual(app, x):
    """The largest violation of the optimality conditions, by DOLFINx and PETSc alone."""
    derivative = film.zeros()
    if app is film.linear:
        app.matrix.mult(x, derivative)
    else:
        film.area_and_derivative(x, derivative)
    x = whole(x)
    return np.abs(x - np.clip(x - whole(derivative), whole(app.lower), whole(app.upper))).max()


def counting(owner, name):
    original, calls = getattr(owner, name), []

    def counted(*arguments, **keywords):
        calls.append(name)
        return original(*arguments, **keywords)

    setattr(owner, name, counted)
    return calls


built = {
    "multilevel": counting(Multilevel, "__init__"),
    "blmvm": counting(Blmvm, "__init__"),
    "hierarchy": counting(PetscOperator, "hierarchy"),
}
steps = []
for depth, results in example["load_steps"](film):
    step = {"depth": depth}
    for name, result in zip(("linear", "area"), results, strict=True):
        step[name] = {
            "fun": result.fun,
            "residual": residual(getattr(film, name), result.x),
            "force": comm.allreduce(result.lower_duals.array_r[~film.on_ring].sum()),
            "history": result.history.fun.tolist(),
        }
    steps.append(step)
if comm.rank == 0:
    print(json.dumps({"steps": steps, "built": {name: len(built[name]) for name in built}}))
taofw.TaoFinalize()
