"""The result of a fit: its residuals and Jacobian, and the uncertainty of its parameters."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from tao_least_squares.pictures import draw_fit, draw_residuals
from tao_least_squares.residuals import Residuals
from tao_least_squares.uncertainty.covariance import DENSE_UP_TO, Scatter, covariance_of, triangle
from taofw import Result, TaoError
from taofw.plugin import LinearMap, Point, Vector

_PRINTED = 20  # Parameters; a report of more would not fit a screen.


class Uncertainty:
    """All that the covariance needs. Once it is `gathered`, nothing here communicates."""

    def __init__(self, problem: Residuals, point: Point, jacobian: LinearMap) -> None:
        assert point.class_values is not None
        residual, box = problem.residual(point), problem.box
        _, weight, curvature = problem.loss.terms(residual)
        self._sums = np.array([np.sum((weight * residual) ** 2), curvature.sum()])
        self._count, self._accuracy = jacobian.range.size, point.class_values["accuracy"]
        self._jacobian: LinearMap | None = jacobian
        self._rows: Any = None
        self.x, self._fixed = point.x.copy(), box.lower == box.upper
        self.size, self.mine = problem.space.size, problem.space.part(np.arange(problem.space.size))
        self.is_local = problem.space.ranks == 1
        self.is_quick = self.size <= _PRINTED

    def gather(self) -> None:
        if (jacobian := self._jacobian) is None:
            return
        space, rows = jacobian.domain, jacobian.rows
        rows = _entries(jacobian) if rows is None else rows
        if space.ranks > 1:
            small = self.size <= DENSE_UP_TO or not scipy.sparse.issparse(rows)
            parts = space.gather(triangle(rows) if small else rows)
            rows = np.vstack(parts) if small else scipy.sparse.vstack(parts, format="csr")
        self.x, self._fixed = space.whole(self.x), space.whole(self._fixed)
        self._sums = space.sum_each(self._sums)
        self._rows, self._jacobian, self.is_local = rows, None, True

    @functools.cached_property
    def covariance(self) -> Any:
        self.gather()
        if self._rows is None:
            raise TaoError(
                "this copy of the result lacks the rest of the Jacobian: ask for standard_errors "
                "before pickling it"
            )
        with np.errstate(all="ignore"):
            scatter = Scatter(self._count, *self._sums)
            return covariance_of(self._rows, self._fixed, scatter, self._accuracy)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Uncertainty":
        return self  # It hands out only copies.

    def __getstate__(self) -> dict[str, Any]:
        jacobian = self._jacobian
        if jacobian and self.is_local and (jacobian.has_entries or self.size <= DENSE_UP_TO):
            self.gather()
        state = vars(self) | {"_jacobian": None}
        state.pop("covariance", None)
        return state


def summarize(problem: Residuals, point: Point, *, gather: bool) -> Uncertainty | None:
    """With `gather`, it may communicate."""
    is_alone = gather or problem.space.ranks == 1
    jacobian = (
        problem.jacobian(point) if is_alone else getattr(point.class_values, "jacobian", None)
    )
    uncertainty = Uncertainty(problem, point, jacobian) if jacobian else None
    if uncertainty and gather and uncertainty.is_quick:
        uncertainty.gather()
    return uncertainty


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Fit(Result):
    """`fun` is the cost ½ Σ ρ(rᵢ²), and `jac` its gradient."""

    residual: Any
    jacobian: Any
    """Of the residuals, without the loss's weights; None if the method ended without one."""
    _uncertainty: Uncertainty | None
    _measurements: tuple[Any, Any] | None

    @property
    def covariance(self) -> Any:
        """An n x n array; for a sparse Jacobian of over 1000 columns, a `LinearOperator`.

        It is computed when first asked for, by all ranks, and is whole on each.
        """
        with np.errstate(all="ignore"):
            return self._uncertainty and copy.copy(self._uncertainty.covariance.matrix)

    @property
    def standard_errors(self) -> Any:
        """The roots of the covariance's diagonal, as a vector like `x`."""
        if self._uncertainty is None:
            return None
        errors = self._all_errors()[self._uncertainty.mine]
        if isinstance(self.x, np.ndarray):
            return errors
        vector = self.x.duplicate()
        vector.setArray(errors)
        return vector

    def plot(self, file: Any = None, *, measurements: tuple[Any, Any] | None = None) -> Any:
        """Draw the residuals and the convergence history; with `measurements`, the fit too.

        Those are a pair (t, y), for residuals of the form model(t) - y.
        """
        shown = copy.copy(self)
        if measurements is not None:
            object.__setattr__(shown, "_measurements", measurements)
        return self._draw(shown, file)

    def _panels(self) -> Sequence[Callable[[Any], None]]:
        if self.residual is None:
            return ()
        residual = self._box.space.whole(np.array(getattr(self.residual, "array_r", self.residual)))
        if self._measurements is None:
            return [functools.partial(draw_residuals, None, residual)]
        t, y = self._measurements
        return [
            functools.partial(draw_fit, t, y, residual),
            functools.partial(draw_residuals, t, residual),
        ]

    def _rows(self) -> Mapping[str, object]:
        known = self._uncertainty
        if not (self.success and known and known.is_quick and known.is_local):
            return {}
        pairs = zip(known.x, self._all_errors(), strict=True)
        return {"x": "\n".join(_with_error(value, error) for value, error in pairs)}

    def _detached_fields(self) -> dict[str, Any]:
        fields = super()._detached_fields()
        # An operator's products are the user's closures.
        return fields | ({"jacobian": None} if hasattr(self.jacobian, "matvec") else {})

    def _all_errors(self) -> Vector:
        assert self._uncertainty is not None
        with np.errstate(all="ignore"):
            return np.asarray(np.sqrt(self._uncertainty.covariance.variances))


def _with_error(value: float, error: float) -> str:
    """The value to two digits beyond those that its error leaves."""
    spare = math.log10(abs(value)) - math.log10(error) if 0 < error < math.inf and value else 5
    return f"{value:.{min(max(math.ceil(spare) + 3, 3), 12)}g} ± {error:.2g}"


def _entries(jacobian: LinearMap) -> Any:
    """This rank's rows of a matrix-free Jacobian, from one product for each column."""
    space, columns = jacobian.domain, []
    for index in range(space.size):
        unit = (np.arange(space.local_size) + space.offset == index).astype(np.float64)
        columns.append(scipy.sparse.csr_array(jacobian.multiply(unit)[None, :]))
    return scipy.sparse.vstack(columns).T.tocsr()
