"""Sparse multifrontal LDLᵀ with threshold pivoting, by the package feral-solver."""

import functools
import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np

from taofw._errors import InputError
from taofw._linalg.direct.solver import PIVOT_THRESHOLD, DirectSolver, Pattern, Pivots
from taofw._linalg.space import Vector

_DISSECT_FROM = 3_000_000  # Entries of the factor. Measured: below, the ordering costs more.


@functools.cache
def has_feral() -> bool:
    return importlib.util.find_spec("feral") is not None


class Feral(DirectSolver):
    name = "feral"
    attempts = 1  # It has a better second one of its own.

    def __init__(self) -> None:
        if not has_feral():
            raise InputError("the factorization feral is not installed: pip install feral-solver")
        self._pattern = Pattern()
        self._analysed = self._is_costly = False

    def _decompose(self, rows: Any, definite: bool) -> Iterator[Pivots]:
        if self._pattern.renew(rows):
            self._lay_out(rows)
        if not self._analysed and not definite:
            self._analyse()
        values = rows.data[self._upper]
        is_saddle = not definite and (values[self._on_diagonal] <= 0).any()
        keeper = self._dissector() if is_saddle and self._is_costly else self._keeper
        self._matrix.set_values(values)
        pivots = self._factor_by(keeper)
        if not self._analysed:
            self._is_costly = (keeper.factor_nnz or 0) >= _DISSECT_FROM
            # The analysis looks for large entries off the diagonal. A definite matrix has none.
            self._analysed = not pivots.negative and pivots.smallest > 0
            if not self._analysed:
                self._keeper.invalidate_symbolic_cache()
        yield pivots
        if not definite:  # A matching finds the scale of a degenerate KKT matrix, at a price.
            keeper.invalidate_factors()
            yield self._factor_by(_new_solver("mc64"))

    def _substitute(self, rhs: Vector) -> Vector:
        return np.asarray(self._solver.solve(rhs))

    def _lay_out(self, rows: Any) -> None:
        """The upper triangle by rows is the lower one by columns, which feral takes."""
        size = rows.shape[0]
        row_of = np.repeat(np.arange(size, dtype=rows.indices.dtype), np.diff(rows.indptr))
        self._upper = rows.indices >= row_of
        row_of, columns = row_of[self._upper], rows.indices[self._upper].astype(np.int64)
        self._on_diagonal = row_of == columns
        starts = np.zeros(size + 1, dtype=np.int64)
        np.cumsum(np.bincount(row_of, minlength=size), out=starts[1:])
        self._matrix = _library().CscMatrix(size, starts, columns, np.zeros(columns.size))
        self._solver = self._keeper = _new_solver("none")
        self._analysed = self._is_costly = False
        self._nested: Any = None

    def _analyse(self) -> None:
        self._factor_stand_in(self._keeper)
        self._analysed, self._is_costly = True, (self._keeper.factor_nnz or 0) >= _DISSECT_FROM

    def _dissector(self) -> Any:
        """Under nested dissection, the delayed pivots of a KKT matrix add far less fill."""
        if self._nested is None:
            self._keeper.invalidate_factors()
            self._nested = _new_solver("none", "metis")
            self._factor_stand_in(self._nested)
        return self._nested

    def _factor_stand_in(self, solver: Any) -> None:
        """Factor a matrix made from the pattern alone, since the analysis reads the values."""
        values = np.random.default_rng(0).uniform(0.5, 1.0, self._on_diagonal.size)
        values[self._on_diagonal] = self._matrix.n
        self._matrix.set_values(values)
        self._factor_by(solver)

    def _factor_by(self, solver: Any) -> Pivots:
        self._solver = solver
        solver.invalidate_factors()  # The old must not take up memory beside the new.
        try:
            _, counts = solver.factor(self._matrix)
        except _library().FeralError:
            counts = None
        if counts is None or counts.n_zero:
            return Pivots(0, 0.0)
        return Pivots(counts.n_neg, solver.min_pivot_magnitude)


def _library() -> Any:
    return importlib.import_module("feral")


def _new_solver(scaling: str, ordering: str = "amf") -> Any:
    return _library().Solver(
        parallel=False,
        scaling=scaling,
        ordering=ordering,
        pivot_threshold=PIVOT_THRESHOLD,
        mc64_cache=False,
    )
