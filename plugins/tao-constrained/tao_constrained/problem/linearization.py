"""The KKT conditions at a solution, for sensitivities. No trace of a barrier or penalty remains."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tao_constrained.problem.block import Block
from tao_constrained.problem.constrained import Constrained
from tao_constrained.problem.constraints import Constraints, join
from taofw import InputError
from taofw.plugin import (
    EPSILON,
    ConstraintRows,
    Datum,
    Linearization,
    Mask,
    Minimization,
    Point,
    QuadraticProgram,
    Vector,
)


def linearize(problem: Constrained, point: Point, held: Mask, active: Mask) -> Linearization:
    """`held` and `active` are the solve's guess at the bounds and constraints that hold."""
    objective, constraints, learnt = problem.objective, problem.constraints, problem.learnt
    jacobian, y = problem.jacobian(point), problem.multipliers(point)
    error: Vector | float = 0.0
    if isinstance(objective, Minimization) and objective.approximates_gradient:
        error = Minimization.linearize(objective, point).error  # That also refines the gradient.
        problem.set_multipliers(point, y)
    differenced = objective.approximates_gradient or constraints.space.any(
        constraints.is_differenced
    )
    precision = max(learnt.objective.relative, learnt.constraints.relative)
    of_differences = precision ** (2 / 3)
    pull = constraints.absolute(jacobian).multiply_transposed(abs(y) * constraints.is_differenced)
    is_quadratic = isinstance(objective, QuadraticProgram) and constraints.is_linear
    has_matrix = _has_exact_hessians(problem) and not is_quadratic
    rows = ConstraintRows(
        values=problem.values(point),
        limits=constraints.limits,
        multipliers=y,
        set_multipliers=problem.set_multipliers,
        active=active,
        jacobian=jacobian,
        error=_error_of_values(problem, point),
        datum=Datum(functools.partial(_read, constraints), functools.partial(_export, constraints)),
        name=lambda chosen: constraints.names(chosen.astype(float), 1)[0],
    )
    return Linearization(
        slope=problem.slope(point),
        box=problem.box,
        data={"gradient": Datum.entrywise(problem.backend, "gradient")},
        matrix=objective.hessian(point) if is_quadratic else None,
        field=None if is_quadratic else functools.partial(problem.gradient_near, point),
        field_matrix=problem.known_hessian(point) if has_matrix else None,
        sparsity=objective.application.sparsity,
        error=error + of_differences * pull,
        precision=of_differences if differenced else precision,
        accuracy=precision if has_matrix else EPSILON,
        held=held,
        unknown=problem.box.lower == problem.box.upper if differenced else None,
        constraints=rows,
    )


def _has_exact_hessians(problem: Constrained) -> bool:
    given = (b.is_linear or b.form.hessian is not None for b in problem.constraints.blocks)
    return not problem.objective.approximates_matrix and all(given)


def _error_of_values(problem: Constrained, point: Point) -> Vector:
    terms = problem.constraints.absolute(problem.jacobian(point)).multiply(np.abs(point.x))
    return problem.learnt.constraints.relative * (terms + np.abs(problem.values(point)))


def _read(constraints: Constraints, changes: Sequence[Any]) -> Vector:
    blocks = constraints.blocks
    if not isinstance(changes, list | tuple) or len(changes) != len(blocks):
        raise InputError(
            f"the change of the constraints must be a list with one entry for each of the "
            f"{len(blocks)} that were given: a vector, or a number such as 0"
        )
    return join([_read_one(block, change) for block, change in zip(blocks, changes, strict=True)])


def _read_one(block: Block, change: Any) -> Vector:
    name = f"the change of {block.name}"
    is_number = isinstance(change, int | float) or getattr(change, "shape", None) == ()
    entries = block.space.zeros() + float(change) if is_number else block.read(change, name)
    if not block.space.all(np.isfinite(entries)):
        raise InputError(f"{name} has an entry that is NaN or infinite")
    return entries


def _export(constraints: Constraints, entries: Vector) -> list[Any]:
    return [block.export(block.collect(own)) for block, own in constraints.split(entries)]
