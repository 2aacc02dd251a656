"""The optimality system with constraints: the KKT conditions, free of any barrier or penalty."""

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
    OptimalitySystem,
    Point,
    QuadraticProgram,
    Vector,
)


def optimality_system(problem: Constrained, point: Point) -> OptimalitySystem:
    objective, constraints, learnt = problem.objective, problem.constraints, problem.learnt
    jacobian, y, blocks = problem.jacobian(point), problem.multipliers(point), constraints.blocks
    of_differences = learnt.of_values ** (2 / 3)
    has_differences = any(block.differences for block in blocks)
    precision = max(problem.epsilon(), has_differences * of_differences)
    is_quadratic = isinstance(objective, QuadraticProgram) and constraints.is_linear
    has_matrix = not (objective.approximates_matrix or is_quadratic) and all(
        block.is_linear or block.form.hessian is not None for block in blocks
    )
    rows = ConstraintRows(
        values=problem.values(point),
        values_at=problem.values,
        limits=constraints.limits,
        multipliers=y,
        set_multipliers=problem.set_multipliers,
        jacobian=jacobian,
        magnitudes=constraints.absolute(jacobian),
        accuracy=of_differences if has_differences else learnt.constraints.relative,
        error=problem.capped(point, problem.value_errors(point)),
        tolerance=problem.data_errors(point),
        datum=Datum(functools.partial(_read, constraints), functools.partial(_export, constraints)),
        name=lambda chosen: constraints.names(chosen.astype(float), 1)[0],
    )
    return OptimalitySystem(
        slope=problem.slope(point),
        box=problem.box,
        data={"gradient": Datum.entrywise(problem.backend, "gradient")},
        matrix=objective.hessian(point) if is_quadratic else None,
        field=None if is_quadratic else functools.partial(problem.gradient_near, point),
        field_value=problem.slope(point),
        field_matrix=functools.partial(problem.known_hessian, point) if has_matrix else None,
        sparsity=objective.application.sparsity,
        error=problem.derivative_error(point, y),
        precision=max(precision, problem.precision.of_gradient(objective.approximates_gradient)),
        accuracy=objective.optimality_system(point).accuracy
        if has_matrix or is_quadratic
        else EPSILON,
        unknown=problem.unknown_slopes(),
        constraints=rows,
        is_differenced=not any(block.form.jacobian for block in blocks),
    )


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
