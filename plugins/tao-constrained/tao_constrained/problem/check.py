"""`-tao_test_gradient`: each constraint's Jacobian beside finite differences, at the start."""

import numpy as np

from tao_constrained.problem.block import Block
from tao_constrained.problem.constrained import FEW_COLUMNS, Constrained, dense
from taofw.plugin import JacobianDifferences, Vector

_AGREEMENT = 1e-4  # As for the gradient.


def check_jacobians(problem: Constrained) -> list[str]:
    """A line for each constraint that has a routine for its Jacobian."""
    pairs = problem.constraints.split(problem.values(problem.start))
    return [_check(problem, block, values) for block, values in pairs if block.form.jacobian]


def _check(problem: Constrained, block: Block, values: Vector) -> str:
    x, box, space, precision = problem.start.x, problem.box, block.space, problem.learnt.of_values
    jacobian, moves = block.jacobian(x, values, precision), box.lower < box.upper
    if is_few := problem.space.size <= FEW_COLUMNS:
        differences = JacobianDifferences(
            block.values, problem.backend, block.backend, box, x_scale=problem.x_scale
        )
        estimate = dense(differences.at(x, values, central=True, precision=precision).rows)
        given = problem.columns_of(lambda v: jacobian.multiply(v * moves))
    else:  # Too many columns to try each: move all variables at once.
        sizes = np.where(x == 0, 1.0, np.abs(x)) if problem.x_scale is None else problem.x_scale
        step = box.project(x + precision ** (1 / 3) * sizes * problem.space.noise()) - x
        halfway = block.jacobian(middle := x + step / 2, block.values(middle), precision)
        estimate = (block.values(box.project(x + step)) - values)[:, None]
        given = halfway.multiply(step)[:, None]
    terms = np.maximum(np.abs(given), np.abs(estimate)).max(axis=1, initial=0.0)
    terms = terms if is_few else np.full_like(terms, space.max(terms))
    errors = np.abs(given - estimate) / np.where(terms > 0, terms, 1.0)[:, None]
    [(row, error)] = space.largest(errors.max(axis=1, initial=0.0))
    mine = errors[np.arange(space.local_size) + space.offset == row]
    column = int(space.max(1.0 * mine.argmax(axis=1)))
    place = f"entry ({row}, {column})" if is_few else f"row {row}"
    verdict = "agrees with" if error <= _AGREEMENT else "DISAGREES with"
    return (
        f"Jacobian of {block.name} {verdict} finite differences "
        f"(relative error {error:.1e}); the worst is {place}"
    )
