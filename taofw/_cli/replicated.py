"""NumPy routines on several ranks: each evaluates the whole, and the method's work is shared."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from taofw._cli.distribute import distribute
from taofw._errors import InputError
from taofw._linalg.numpy.backend import NumpyBackend
from taofw._linalg.petsc.backend import PetscBackend
from taofw._linalg.petsc.operator import aij
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw._problem.load import template

Routine = Callable[..., Any]


def replicate(application: Application, comm: Any) -> Application:
    """The application on PETSc vectors that are spread over `comm`."""
    if callable(application.inner_product):
        raise InputError("an inner_product function cannot be spread over ranks: give the matrix")
    whole = NumpyBackend(*template(application))
    # `distribute` takes quadratics, whose matrix and linear term here carry a pattern and a layout.
    carrier = attrs.evolve(
        application, linear_term=whole.space.zeros(), matrix=application.sparsity
    )
    spread = distribute(carrier, comm)
    routines = _Routines(whole, spread.linear_term, application.matrix, comm)
    adapters: dict[str, Any] = {
        "objective": routines.objective,
        "objective_and_gradient": routines.objective_and_gradient,
        **dict.fromkeys(("gradient", "hessian_product", "function"), routines.vector),
        **dict.fromkeys(("hessian", "jacobian"), routines.matrix),
    }
    given = {name: getattr(application, name) for name in adapters}
    return attrs.evolve(
        spread,
        x0=spread.linear_term if spread.x0 is None else spread.x0,
        linear_term=None,
        matrix=None,
        sparsity=spread.matrix,
        **{name: adapters[name](given[name]) for name in adapters if callable(given[name])},
    )


class _Routines:
    """Adapts routines that fill their last argument or return a new value."""

    def __init__(self, whole: NumpyBackend, layout: Any, matrix: Any, comm: Any) -> None:
        self._whole, self._matrix, self._comm = whole, matrix, comm
        self._spread = PetscBackend(layout, "x0")
        self._mine = slice(*layout.getOwnershipRange())

    def objective(self, routine: Routine) -> Routine:
        return lambda x: routine(self._gathered(x))

    def objective_and_gradient(self, routine: Routine) -> Routine:
        def adapted(x: Any, out: Any) -> Any:
            gradient = self._whole.lend("out")
            value = routine(self._gathered(x), gradient)
            if isinstance(value, tuple) and len(value) == 2:
                value, gradient = value
            self._keep_share(gradient, out)
            return value

        return adapted

    def vector(self, routine: Routine) -> Routine:
        def adapted(*vectors: Any) -> None:
            filled = self._whole.lend("out")
            returned = routine(*map(self._gathered, vectors[:-1]), filled)
            self._keep_share(filled if returned is None else returned, vectors[-1])

        return adapted

    def matrix(self, routine: Routine) -> Routine:
        def adapted(x: Any, _: Any) -> Any:
            returned = routine(self._gathered(x), self._matrix)
            if isinstance(returned, tuple):
                return tuple(map(self._rows, returned))
            return self._rows(self._matrix if returned is None else returned)

        return adapted

    def _gathered(self, vector: Any) -> Vector:
        return np.concatenate(self._comm.allgather(vector.array_r))

    def _keep_share(self, values: Any, out: Any) -> None:
        self._spread.write(out, self._whole.entries(values, "the routine's vector")[self._mine])

    def _rows(self, matrix: Any) -> Any:
        rows = self._whole.operator(matrix, "the routine's matrix").local_rows()
        return aij(self._spread.space, rows[self._mine])
