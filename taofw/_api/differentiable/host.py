"""The part of a differentiable solve that JAX does not trace: all on NumPy arrays, in float64."""

import collections
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from taofw._api.differentiable.posing import Posing
from taofw._api.jax_precision import InFloat64
from taofw._errors import InputError, SensitivityError
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw._solver.sensitivity.products import Sensitivity
from taofw._solver.solver import Solver

START, LOWER, UPPER, FIRST_PARAMETER = range(4)
"""Places in the list of a call's arrays. The leaves of θ come last."""

# Under vmap, all solves of a batch precede their derivatives. A forgotten one is solved again.
_MOST_SOLVES, _MOST_VARIABLES = 128, 500_000


class Call(NamedTuple):
    """What is fixed when JAX traces a call."""

    structure: Any
    """Of θ."""
    varied: tuple[int, ...] = ()
    """The places of the arrays in which a derivative is wanted."""


@attrs.define
class _Solve:
    solver: Solver
    x: Vector
    sensitivity: Sensitivity | None = None


class Host:
    """`application` makes one from the routines and a call's arrays; it has all other fields."""

    def __init__(
        self,
        jax: Any,
        posing: Posing,
        application: Callable[..., Application],
        solver: Callable[[], Solver],
        hold_weak: bool,
    ) -> None:
        self._jax, self._posing = jax, posing
        self._new_application, self._new_solver = application, solver
        self._solves: collections.OrderedDict[object, _Solve] = collections.OrderedDict()
        self._products: dict[Call, tuple[InFloat64, InFloat64]] = {}
        self._hold_weak, self._lock = hold_weak, threading.RLock()

    def solve(self, call: Call, arrays: Sequence[Any]) -> Vector:
        with self._lock:
            return self._solve(call, arrays).x.copy()

    def solve_for_derivatives(self, call: Call, arrays: Sequence[Any]) -> Vector:
        """Raises at once if there are none."""
        with self._lock:
            x = self.solve(call, arrays)
            self._sensitivity(call, arrays)
            return x

    def forward(self, call: Call, arrays: Sequence[Any], tangents: Sequence[Any]) -> Vector:
        with self._lock:
            sensitivity = self._sensitivity(call, arrays)
            given = dict(zip(call.varied, tangents, strict=True))
            changes = {name: given.pop(i) for i, name in _BOUNDS.items() if i in given}
            if given:
                push, leaves = self._data_products(call)[0], arrays[FIRST_PARAMETER:]
                changes |= push(sensitivity.x, sensitivity.multipliers, leaves, [*given.values()])
            change: Vector = sensitivity.forward(**changes)
            return change

    def adjoint(self, call: Call, arrays: Sequence[Any], weights: Vector) -> list[Any]:
        with self._lock:
            sensitivity = self._sensitivity(call, arrays)
            found = sensitivity.adjoint(weights)
            sides = {i: found.pop(name) for i, name in _BOUNDS.items()}
            derivatives = [sides[i] for i in call.varied if i in sides]
            if len(derivatives) < len(call.varied):
                pull, leaves = self._data_products(call)[1], arrays[FIRST_PARAMETER:]
                derivatives += pull(sensitivity.x, sensitivity.multipliers, leaves, found)
            return derivatives

    def _solve(self, call: Call, arrays: Sequence[Any]) -> _Solve:
        theta = call.structure.unflatten(arrays[FIRST_PARAMETER:])
        own = {name: arrays[i] for i, name in _OWN.items() if arrays[i] is not None}
        app = self._new_application(**own, **self._posing.routines(theta))
        solver, errors = self._new_solver(), self._jax.errors
        try:
            result = solver.solve(app)
        except (errors.UnexpectedTracerError, errors.TracerArrayConversionError) as error:
            raise InputError(
                "a function of the solve uses a traced value from outside, or calls NumPy on x or "
                "theta: pass all that varies in theta, and compute with jax.numpy"
            ) from error
        if not result.success:
            raise SensitivityError(f"the solve failed, so it has no solution: {result.message}")
        solves, key = self._solves, _key(call, arrays)
        solves[key] = solve = _Solve(solver, result.x)
        solves.move_to_end(key)
        while len(solves) > min(max(_MOST_VARIABLES // result.x.size, 1), _MOST_SOLVES):
            solves.popitem(last=False)
        return solve

    def _sensitivity(self, call: Call, arrays: Sequence[Any]) -> Sensitivity:
        solve = self._solves.get(_key(call, arrays)) or self._solve(call, arrays)
        solve.sensitivity = solve.sensitivity or solve.solver.sensitivity(hold_weak=self._hold_weak)
        return solve.sensitivity

    def _data_products(self, call: Call) -> tuple[InFloat64, InFloat64]:
        """The derivative of the problem's data in the varied leaves of θ, and its transpose."""
        if call in self._products:
            return self._products[call]
        jax, varied = self._jax, [i - FIRST_PARAMETER for i in call.varied if i >= FIRST_PARAMETER]

        def data_of_varied(x: Any, y: Any, leaves: Any) -> tuple[Callable[[Any], Any], list[Any]]:
            def data(values: list[Any]) -> Any:
                new = dict(enumerate(leaves)) | dict(zip(varied, values, strict=True))
                return self._posing.data(x, call.structure.unflatten(new.values()), y)

            return data, [leaves[i] for i in varied]

        def push(x: Any, y: Any, leaves: Any, tangents: list[Any]) -> Any:
            data, values = data_of_varied(x, y, leaves)
            return jax.jvp(data, (values,), (tangents,))[1]

        def pull(x: Any, y: Any, leaves: Any, weights: Any) -> Any:
            data, pull_back = jax.vjp(*data_of_varied(x, y, leaves))
            return pull_back({name: weights[name] for name in data})[0]

        self._products[call] = InFloat64(jax, push, jit=True), InFloat64(jax, pull, jit=True)
        return self._products[call]


_BOUNDS = {LOWER: "lower", UPPER: "upper"}
_OWN = {START: "x0", **_BOUNDS}


def _key(call: Call, arrays: Sequence[Any]) -> object:
    def digest(array: Any) -> object:
        return array.shape, array.dtype, hashlib.sha1(np.ascontiguousarray(array).data).digest()

    return call.structure, *(None if array is None else digest(array) for array in arrays)
