"""The Jacobian by the core's differences, with steps that fit what is known of the noise."""

import attrs

from tao_least_squares.memory import Learnt
from tao_least_squares.routines import ResidualRoutines
from taofw import InputError
from taofw.plugin import DifferenceOptions, JacobianDifferences, LinearMap, ProblemClass, Vector

_MOST_DENSE_ENTRIES = 2.5e8  # 2 GB, and differencing holds several such arrays.
_FAINT = 1e-3  # With a step for a smaller size, the change of a large residual is lost in rounding.
# One poor column must not make the others' weak directions count as none.
_WORST_OVER_BEST, _WORST = 30.0, 1e-4


class Differences:
    """Made once the number of residuals is known."""

    def __init__(
        self, problem: ProblemClass, user: ResidualRoutines, options: DifferenceOptions
    ) -> None:
        app, rows, columns = problem.application, user.range.space, problem.space.size
        pattern = app.matrix if app.sparsity is None and options.fd_coloring else app.sparsity
        pattern = None if options.fd else pattern
        if pattern is None and rows.size / rows.ranks * columns > _MOST_DENSE_ENTRIES:
            raise InputError(
                f"a dense Jacobian of {rows.size} x {columns} is too large to difference: give "
                "its sparsity, or a routine for it"
            )
        self._user = user
        self._core = JacobianDifferences(
            user.residual,
            problem.backend,
            user.range,
            problem.box,
            sparsity=pattern,
            x_scale=problem.x_scale,
        )

    def at(
        self, x: Vector, residual: Vector, memory: Learnt, *, central: bool
    ) -> tuple[LinearMap, float]:
        """The Jacobian, and the relative error of its columns."""
        core, precision = self._core, max(self._user.precision, memory.precision)
        if memory.steps:
            core.memory = type(core.memory)(*memory.steps)
        core.least_sizes = _FAINT * memory.felt
        jacobian = core.at(x, residual, central=central, precision=precision, noise=memory.noise)
        memory.steps = attrs.astuple(core.memory, recurse=False)
        best = precision ** (2 / 3 if central else 1 / 2)
        return jacobian, float(min(max(2 * core.error, best), _WORST_OVER_BEST * best, _WORST))
