"""Run under mpiexec: the distributed hierarchy, and tao_multilevel on it."""

import attrs
import numpy as np
import sparse_problems as problems
from mpi4py import MPI

from taofw import Application, Reason, Solver
from taofw._linalg.petsc.backend import PetscBackend
from taofw._linalg.petsc.operator import aij
from taofw._linalg.petsc.runtime import require_petsc
from taofw.problems import bearing, obstacle, torsion

COMM = MPI.COMM_WORLD


def spread(app):
    """Shares of the rows; of three ranks, the middle one gets none."""
    size = app.linear_term.size
    cuts = [0, size // 2 + 1, size] if COMM.size == 2 else [0, size // 3, size // 3, size]
    mine = slice(cuts[COMM.rank], cuts[COMM.rank + 1])
    layout = require_petsc().Vec().createMPI((mine.stop - mine.start, size), comm=COMM)
    backend = PetscBackend(layout, "c")
    linear, lower, upper = (
        backend.export(part[mine].copy()) if np.ndim(part) else part
        for part in (app.linear_term, app.lower, app.upper)
    )
    matrix = aij(backend.space, app.matrix[mine])
    shares = Application(matrix=matrix, linear_term=linear, lower=lower, upper=upper)
    if app.near_null_space is not None:
        shares.near_null_space = [backend.export(v[mine].copy()) for v in app.near_null_space.T]
    return shares, backend


def check_levels(app):
    shares, backend = spread(app)
    operator = backend.operator(shares.matrix, "A")
    finest, fresh = operator.hierarchy(), operator.hierarchy()
    space = finest.space
    u, v, face = space.noise(1), space.noise(2), space.noise(3) > -0.5
    assert np.allclose(finest.multiply(u), operator.multiply(u))
    finest.truncate(space.noise(4) > 0)
    finest.truncate(face)
    fresh.truncate(face)
    assert np.array_equal(finest.cycle(u), fresh.cycle(u))
    assert np.isclose(space.dot(u, finest.cycle(v)), space.dot(v, finest.cycle(u)))
    level = finest
    while coarser := level.coarser:
        w = coarser.space.noise()
        product = level.accumulate(level.multiply(level.interpolate(w)))
        assert np.allclose(coarser.multiply(w), product)
        level = coarser
    assert level.space.size < 30


def check_constants():
    shares, backend = spread(Application(matrix=problems.floating(40), linear_term=np.ones(1600)))
    level = backend.operator(shares.matrix, "A").hierarchy()
    while coarser := level.coarser:
        assert np.allclose(level.interpolate(np.ones(coarser.space.local_size)), 1, atol=0.05)
        assert np.allclose(level.sample(np.ones(level.space.local_size)), 1)
        level = coarser


def check_solution(app, most_cycles):
    expected = Solver("gpcg", rtol=1e-9).solve(app)
    result = Solver("multilevel", rtol=1e-7).solve(spread(app)[0])
    assert result.success and abs(result.fun - expected.fun) < 1e-10
    assert np.all(np.diff(result.history.fun) <= 1e-14)
    assert 0 < result.counts["linear iterations"] <= most_cycles, result.counts
    assert "gradient projections" not in result.counts


def check_aggregation():
    app = problems.beam(5)
    expected, cycles = Solver("gpcg", rtol=1e-8).solve(app).fun, []
    for modes in (app.near_null_space, None):
        shares = spread(attrs.evolve(app, near_null_space=modes))[0]
        result = Solver("multilevel", rtol=1e-7).solve(shares)
        assert result.success and abs(result.fun - expected) < 1e-10
        cycles.append(result.counts["iterations with multigrid"])
    assert 0 < cycles[0] <= 70 and cycles[1] > 0, cycles


def check_choices():
    for app, needs_hierarchy in ((problems.network(6000), False), (bearing(75), True)):
        result = Solver(rtol=1e-7).solve(spread(app)[0])
        assert result.success and ("iterations with multigrid" in result.counts) == needs_hierarchy


def check_verdicts():
    falling = Application(matrix=problems.floating(12), linear_term=np.ones(144), upper=1.0)
    saddle = attrs.evolve(problems.shifted(torsion(12), -0.2), linear_term=np.zeros(144))
    for app, reason in ((falling, Reason.DIVERGED_UNBOUNDED), (saddle, Reason.DIVERGED_NOT_CONVEX)):
        assert Solver("multilevel").solve(spread(app)[0]).reason == reason


check_levels(bearing(40))
check_constants()
check_solution(torsion(40), 16)
if COMM.size == 2:
    check_levels(problems.shuffled(obstacle(6, dimensions=3)))
    check_solution(problems.membrane(20), 30)
    check_solution(problems.elastic(14), 30)
    check_solution(problems.shuffled(torsion(40)), 35)
    check_verdicts()
    check_aggregation()
    check_choices()
print("checked")
