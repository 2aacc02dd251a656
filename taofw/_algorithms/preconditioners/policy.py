"""When a hierarchy or a factorization is worth its price. docs/linear-solvers.md explains it.

Each way to solve has a price for its set-up, and a rate: the work for one digit of the residual.
The way with the least forecast is chosen. Rates begin as guesses and are replaced by what is
observed. Work is counted in products with the matrix and never timed, so that a solve repeats,
all ranks agree, and a checkpoint can hold the ledger.
"""

import math
from collections.abc import Mapping
from typing import ClassVar, Final

import attrs

from taofw._linalg.multigrid.prospects import coarsening_expense, looks_banded
from taofw._linalg.operator import Operator
from taofw._plugins.component import Component
from taofw._plugins.setup import Setup

# All of these are fitted to the times of problems from meshes, graphs and kernels.
_HIERARCHY_PRICE, _HIERARCHY_RATE = 55.0, 5.0
_FACTOR_PRICE_GUESS = 450.0  # Finding the real one takes a tenth of this.
# In the time that a product takes for one stored entry: a flop and an entry of the factor.
_SPARSE_FACTOR, _DENSE_FACTOR = (0.2, 40.0), (0.05, 25.0)
_VECTOR_WORK, _CALL_WORK = 3, 20_000  # In the same unit: for each row, and for Python's calls.

_MOST_FILL, _FREE_ENTRIES = 25, 2e7  # The factor's memory stays in proportion to the matrix's.
_MULTIGRID_FROM = 5_000  # Below this, loading its kernels costs more than they save.
_SETBACK = 8.0  # Failures then take at most an eighth of the work.
_CLEARLY = 1.2  # Forecasts are too rough to change for less.


@attrs.define
class _Ledger:
    optional: ClassVar = True

    choice: str = "cheap"
    rates: dict[str, float] = attrs.Factory(dict)
    """Those that have been observed."""
    prices: dict[str, float] = attrs.Factory(dict)
    """Those that have been assessed."""


@attrs.frozen
class LinearTask:
    """What is left to do with a symmetric matrix that has entries."""

    matrix: Operator
    digits: float
    faces: float = 1.0
    """How many sets of free variables may be visited; each needs its own factorization."""
    paid: str = ""
    """A way whose set-up is there already."""


class Policy(Component):
    """Chooses among a cheap iteration without set-up, multigrid and Cholesky's factorization."""

    CHEAP: Final = "cheap"
    MULTIGRID: Final = "multigrid"
    CHOLESKY: Final = "Cholesky"
    CYCLE_WORK: Final = 6.0
    """Of an iteration of CG with multigrid."""
    memory: _Ledger

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.factorization = setup.factorization()
        self.reset(False)

    def reset(self, recycle: bool) -> None:
        self.memory = _Ledger()

    def describe(self) -> str:
        rates = (f"{way} {rate:.3g}" for way, rate in self.memory.rates.items())
        return ", ".join(rates) + " products a digit" * bool(self.memory.rates)

    @property
    def choice(self) -> str:
        return self.memory.choice

    @property
    def rates(self) -> Mapping[str, float]:
        return self.memory.rates

    def insist(self, way: str) -> None:
        self.memory.choice = way

    def observe(self, way: str, rate: float) -> None:
        """An infinite rate rules the way out."""
        self.memory.rates[way] = rate

    def record_failure(self, way: str) -> None:
        """The set-up failed. Another matrix may do better, once far more is at stake."""
        self.memory.prices[way] = _SETBACK * self.memory.prices.get(way, _FACTOR_PRICE_GUESS)
        self.memory.choice = self.CHEAP

    def forecast(self, way: str, task: LinearTask) -> float:
        prices, rates = self.memory.prices, self.memory.rates
        if way == self.CHEAP:
            return rates.get(way, 0.0) * task.digits
        if way == self.MULTIGRID:
            if not task.matrix.is_sparse or self.space.size < _MULTIGRID_FROM:
                return math.inf
            if way not in prices:
                prices[way] = _HIERARCHY_PRICE * coarsening_expense(task.matrix)
                if looks_banded(task.matrix):
                    prices[self.CHOLESKY] = self._factor_price(task.matrix)
            price = 0.0 if task.paid == way else prices[way]
            # Each new face loses some of the digits gained on the last.
            return price + min(task.faces, 2) * rates.get(way, _HIERARCHY_RATE) * task.digits
        small = self.space.size < _MULTIGRID_FROM or not task.matrix.is_sparse
        price = prices.get(way, _HIERARCHY_PRICE / 2 if small else _FACTOR_PRICE_GUESS)
        return task.faces * price + rates.get(way, 0.0) * task.digits

    def allowance(self, task: LinearTask) -> float:
        """The work beyond which another way would beat the chosen one."""
        return _CLEARLY * min(self.forecast(way, task) for way in _CHOICES if way != self.choice)

    def choose(self, task: LinearTask) -> str:
        """The price of a factorization is assessed only when its guess would win."""
        ledger = self.memory
        while self.forecast(ledger.choice, task) > self.allowance(task):
            best = min(_CHOICES, key=lambda way: self.forecast(way, task))
            if best == self.CHOLESKY and best not in ledger.prices:
                ledger.prices[best] = self._factor_price(task.matrix)
            else:
                ledger.choice = best
        return ledger.choice

    def _factor_price(self, matrix: Operator) -> float:
        space, cost = matrix.space, self.factorization.cost(matrix)
        stored = space.sum(matrix.local_rows().nnz) if matrix.is_sparse else space.size**2 / 2
        if cost.entries > max(_MOST_FILL * stored, _FREE_ENTRIES):
            return math.inf
        is_dense = cost.entries >= space.size**2 / 2
        flop, entry = _DENSE_FACTOR if is_dense else _SPARSE_FACTOR
        product = (stored + _VECTOR_WORK * space.size) / space.ranks + _CALL_WORK
        return (flop * cost.flops + entry * cost.entries) / product


_CHOICES = (Policy.CHEAP, Policy.MULTIGRID, Policy.CHOLESKY)
