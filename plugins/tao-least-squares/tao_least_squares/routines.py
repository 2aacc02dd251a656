"""The user's routines for the residuals and their Jacobian, called and checked."""

from typing import Any, NoReturn

import numpy as np

from taofw import InputError, InputTypeError
from taofw.plugin import EPSILON, Backend, LinearMap, ProblemClass, Vector


class _UnknownSize:
    """Stands for the vector to fill in the first call, while nothing tells its size."""

    def _refuse(self, *_: object) -> NoReturn:
        raise InputError(
            "the residual routine cannot fill a vector before the number of residuals is known: "
            "return the residuals, or give the application the Jacobian's `matrix` or `sparsity`"
        )

    __getattr__ = __getitem__ = __setitem__ = __array_ufunc__ = __len__ = _refuse


class ResidualRoutines:
    """For one solve. The first residuals tell `range`, the back end of their vectors."""

    range: Backend

    def __init__(self, problem: ProblemClass) -> None:
        self._problem, self._application = problem, problem.application
        self._is_sized = False
        self.precision = self.jacobian_precision = EPSILON
        """Of the floating-point types that the routines return."""
        for matrix in (self._application.matrix, self._application.sparsity):
            if matrix is not None and not self._is_sized:
                spread = hasattr(matrix, "getLocalSize")
                shape = matrix.getLocalSize() if spread else np.shape(matrix)
                if len(shape) == 2 and (spread or shape[1] == problem.space.size):
                    self._resize(shape[0])

    def residual(self, x: Vector) -> Vector:
        problem, routine = self._problem, self._application.residual
        assert routine is not None
        problem.counters.count_function()
        with problem.space.together():
            buffer = self.range.lend("residual") if self._is_sized else _UnknownSize()
            answer = problem.routines.call(routine, x, buffer)
            if answer is None and not self._is_sized:
                raise InputError("the residual routine returned None: it must return the residuals")
            answer = buffer if answer is None else answer
            size = self._local_size(answer)
        if not self._is_sized:
            self._resize(size)
        with problem.space.together():
            if size != (expected := self.range.space.local_size):
                raise InputError(
                    f"there are {size} residuals, but earlier ones or the rows of `matrix` or "
                    f"`sparsity` numbered {expected}: their number must not change, so give a "
                    "point that is to be left out a residual of 0"
                )
            self.precision = max(self.precision, _precision(answer))
            return self.range.entries(answer, "the residual").copy()

    def jacobian(self, x: Vector) -> tuple[LinearMap, Any]:
        """The map, and what the routine gave."""
        problem, routine = self._problem, self._application.jacobian
        assert routine is not None
        with problem.space.together():
            answer = problem.routines.call(routine, x, self._application.matrix)
            matrix = self._application.matrix if answer is None else answer
            if matrix is None:
                raise InputError("the routine for the Jacobian returned None and has no matrix")
            self.jacobian_precision = max(self.jacobian_precision, _precision(matrix))
        return problem.backend.linear_map(matrix, self.range, "the Jacobian"), matrix

    def _local_size(self, answer: Any) -> int:
        if hasattr(answer, "getLocalSize"):
            return int(answer.getLocalSize())
        if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) == 1:
            raise InputTypeError(
                "the residual routine returned a pair: for (residuals, Jacobian) pass jac=True"
            )
        if np.ma.is_masked(answer):
            raise InputError("some residuals are masked: return .compressed() to leave them out")
        try:
            shape = np.shape(answer)
        except ValueError:
            raise InputError("the residuals have parts of unequal length: join them") from None
        if len(shape) > 1:
            raise InputError(f"the residuals have shape {shape}, but must be a vector: ravel them")
        return shape[0] if shape else 1

    def _resize(self, local_size: int) -> None:
        if self._problem.space.sum(local_size) == 0:
            raise InputError("there are no residuals: a fit needs at least one")
        self.range, self._is_sized = self._problem.backend.resized(local_size), True


def _precision(value: Any) -> float:
    first = value[0] if isinstance(value, list | tuple) and value else value
    dtype = getattr(first, "dtype", None)
    return float(np.finfo(dtype).eps) if isinstance(dtype, np.dtype) and dtype.kind == "f" else 0.0
