"""Calls of the user's routines: timed, shielded from the solver's arrays, and checked."""

import contextvars
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from taofw._errors import InputError, InputTypeError
from taofw._linalg.backend import Backend, real_array
from taofw._linalg.operator import Operator
from taofw._linalg.space import EPSILON, Vector
from taofw._problem.counters import Counters
from taofw._problem.precision import Precision, epsilon_of

USER_TIME = "user's functions"
Routine = Callable[..., Any]


class Routines:
    """Routines only ever see copies, and what they return is copied. An error in one is raised on
    all ranks; `name` is what its message calls the value."""

    def __init__(self, backend: Backend, counters: Counters, precision: Precision) -> None:
        self._precision = precision
        self.unit: Vector | None = None
        """If set, x is in multiples of it, and vectors and matrices are scaled as derivatives."""
        self._backend, self._space, self._counters = backend, backend.space, counters
        # The solve silences NumPy's warnings; routines run under the user's own setting.
        self._user_context = contextvars.copy_context()
        self.near_null_space: Vector | None = None
        self.last_number = math.nan
        """The latest number as a routine returned it, also if it is not finite."""

    def lend(self, slot: str, vector: Vector) -> Any:
        """A copy in the user's type and units, for an argument of a routine."""
        return self._backend.lend(slot, vector if self.unit is None else vector * self.unit)

    def call(self, routine: Routine, x: Vector, *others: Any) -> Any:
        """`routine(x, *others)`, with `x` in the user's type. Call it within `space.together()`."""
        lent, began = self.lend("x", x), time.perf_counter()
        try:
            return self._user_context.run(routine, lent, *others)
        finally:
            self._counters.transfer(USER_TIME, time.perf_counter() - began)

    def underflows(self, evaluate: Callable[[], object]) -> bool:
        """Whether NumPy signals an underflow in the routines that `evaluate` calls."""
        signals: list[object] = []
        context, self._user_context = self._user_context, self._user_context.copy()
        self._user_context.run(np.seterr, under="call")
        self._user_context.run(np.seterrcall, lambda kind, flag: signals.append(kind))
        try:
            evaluate()
        finally:
            self._user_context = context
        return self._space.any(bool(signals))

    def number(self, routine: Routine, x: Vector) -> float:
        """The value of `routine(x)`."""
        with self._space.together():
            return self._number(self.call(routine, x))

    def fill(self, routine: Routine, x: Vector, out: Vector, name: str, *between: Any) -> None:
        """Write to `out` the vector that `routine(x, *between, vector)` fills or returns."""
        with self._space.together():
            buffer = self._backend.lend("out")
            answer = self.call(routine, x, *between, buffer)
            self._read(buffer if answer is None else answer, out, name)

    def number_and_vector(self, routine: Routine, x: Vector, out: Vector, name: str) -> float:
        """As `fill`, for a routine that also returns a number."""
        with self._space.together():
            vector = self._backend.lend("out")
            value = self.call(routine, x, vector)
            if isinstance(value, tuple) and len(value) == 2:
                value, vector = value
            self._read(vector, out, name)
            return self._number(value)

    def operator(
        self, routine: Routine, x: Vector, name: str, matrix: Any = None, stand_in: Any = None
    ) -> Operator:
        """The square matrix that `routine(x, matrix)` fills or returns, perhaps in a pair."""
        with self._space.together():
            answer = self.call(routine, x, matrix)
            matrix = matrix if answer is None else answer
            is_pair = isinstance(matrix, tuple) and len(matrix) == 2
            if is_pair and not self._backend.is_vector(matrix[0]):
                matrix, stand_in = matrix
            if matrix is None:
                raise InputError(f"the routine for {name} returned None and has no matrix to fill")
        return self.read_operator(matrix, stand_in, name, volatile=True)

    def read_operator(
        self, matrix: Any, stand_in: Any, name: str, *, volatile: bool = False
    ) -> Operator:
        """The operator for a user's matrix and its optional preconditioning matrix."""
        with self._space.together():
            operator = self._backend.operator(matrix, name, volatile=volatile)
            if stand_in is not None and stand_in is not matrix:
                name = "the preconditioning matrix"
                operator.stand_in = self._backend.operator(stand_in, name, volatile=volatile)
        if self.near_null_space is not None:
            operator.preconditioning.near_null_space = self.near_null_space
            operator.near_null_space = self.near_null_space
        return operator if self.unit is None else operator.scaled(self.unit)

    def _read(self, vector: Any, out: Vector, name: str) -> None:
        out[:] = entries = self._backend.entries(vector, name)
        if entries is not vector and (epsilon := epsilon_of(vector)) > EPSILON:
            self._precision.gradient_epsilon = epsilon
        if self.unit is not None:
            out *= self.unit

    def _number(self, value: Any) -> float:
        if not isinstance(value, float):
            if isinstance(value, tuple):
                raise InputTypeError(
                    "the objective returned a tuple, not a number: for (f, gradient) pass jac=True"
                )
            array = real_array(value, "the value of the objective")
            if array.size != 1:
                raise InputError(f"the objective must return one number, not shape {array.shape}")
            self._precision.epsilon = max(self._precision.epsilon, epsilon_of(value))
            value = array.item()
        self.last_number = float(value)
        return self.last_number
