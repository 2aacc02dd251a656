"""Shells in both directions: the user's matrix-free Mat for us, and our operators for PETSc."""

import contextlib
import functools
import traceback
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from taofw._linalg.backend import Backend
from taofw._linalg.operator import Apply, Operator
from taofw._linalg.petsc.runtime import communicator, require_petsc
from taofw._linalg.space import Vector

UNSUPPORTED = 56
"""PETSc's error code for an operation that a type does not have."""


class ShellOperator(Operator):
    """A Mat without entries. It runs the user's code, so it is called as any callback is."""

    def __init__(self, backend: Backend, mat: Any, name: str) -> None:
        super().__init__(backend.space)
        self.mat = mat
        self._backend, self._name = backend, name

    def multiply(self, v: Vector) -> Vector:
        return self._call(self.mat.mult, v)

    def multiply_transposed(self, v: Vector) -> Vector:
        if not self.has_transpose:
            return super().multiply_transposed(v)
        return self._call(self.mat.multTranspose, v)

    @property
    def has_transpose(self) -> bool:
        return self._transposes

    def diagonal(self) -> Vector | None:
        return self._attempt("getDiagonal")

    @functools.cached_property
    def _transposes(self) -> bool:
        return self._attempt("multTranspose", self.space.zeros()) is not None

    def _attempt(self, operation: str, *inputs: Vector) -> Vector | None:
        """The result of an operation that the Mat may lack."""
        if self.mat.getType() == "python" and not hasattr(self.mat.getPythonContext(), operation):
            return None
        try:
            return self._call(getattr(self.mat, operation), *inputs)
        except require_petsc().Error as error:
            if error.ierr != UNSUPPORTED:
                raise
        return None

    def _call(self, operation: Callable[..., object], *inputs: Vector) -> Vector:
        return shell_call(operation, self._backend, self._backend, self._name, *inputs)


def shell_call(
    operation: Callable[..., object], source: Backend, target: Backend, name: str, *inputs: Vector
) -> Vector:
    """What `operation(*inputs, product)` writes to its last argument."""
    # Each space takes its vectors back at the end of its own block.
    outer = contextlib.nullcontext() if source is target else source.space.together()
    with outer, target.space.together(), python_errors():
        vectors = [*(source.lend("v", v) for v in inputs), target.lend("product")]
        try:
            operation(*vectors)
        except BaseException:
            vectors[0].destroy()  # PETSc leaves it locked, and so of no further use.
            raise
        return target.entries(vectors.pop(), name).copy()


@contextlib.contextmanager
def python_errors(found: list[BaseException] | None = None) -> Iterator[None]:
    """Let an exception of Python code that PETSc called come out as itself, and join `found`."""
    try:
        yield
    except require_petsc().Error as error:
        original: BaseException = error
        while isinstance(original, type(error)) and original.__cause__ is not None:
            original = original.__cause__
        frames = traceback.extract_tb(original.__traceback__)
        # petsc4py's own shells, which are compiled, pass on PETSc's errors in the same way.
        compiled = all(frame.filename.endswith((".pyx", ".pxi")) for frame in frames)
        if original is error or (isinstance(original, type(error)) and compiled):
            raise
        if found is not None:
            found.append(original)
    else:
        return
    raise original from original.__cause__


def shell_matrix(operator: Operator) -> Any:
    """A Mat that multiplies by `operator`, for as long as the caller keeps that alive."""
    space = operator.space
    sizes = (space.local_size, space.size)
    context = _Products(operator)
    mat = require_petsc().Mat().createPython((sizes, sizes), context, comm=communicator(space))
    mat.setUp()
    return mat


class _Products:
    def __init__(self, operator: Operator) -> None:
        # Python cannot collect a cycle that runs through PETSc.
        self._operator = weakref.proxy(operator)

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        _through(self._operator.multiply, x, y)

    def multTranspose(self, mat: Any, x: Any, y: Any) -> None:
        _through(self._operator.multiply_transposed, x, y)

    def getDiagonal(self, mat: Any, out: Any) -> None:
        diagonal = self._operator.diagonal()
        out.setArray(1.0 if diagonal is None else diagonal)


class ShellPreconditioner:
    """The context of a PC of type python."""

    def __init__(self, apply: Apply) -> None:
        self._apply = apply

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        _through(self._apply, x, y)


class SymmetricPreconditioner(ShellPreconditioner):
    """One that is its own transpose, which BiCG and its relatives apply."""

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        self.apply(pc, x, y)


def _through(function: Apply, x: Any, y: Any) -> None:
    image = function(x.getArray(readonly=True).copy())
    with y as array:
        array[:] = image
