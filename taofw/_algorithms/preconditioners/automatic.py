"""The preconditioner that follows the `Policy`, and may change in the midst of a solve."""

import math

import attrs
import numpy as np
import scipy.linalg

from taofw._algorithms.preconditioners.amg import Multigrid
from taofw._algorithms.preconditioners.diagonal import Jacobi
from taofw._algorithms.preconditioners.policy import LinearTask, Policy
from taofw._linalg.operator import Apply, Operator
from taofw._linalg.space import EPSILON, Vector
from taofw._plugins.linear_solver import KSP, Goal, Outcome, Preconditioner, Solution
from taofw._plugins.setup import Setup

_FACTOR_UP_TO = 300  # A dense factorization of this size takes about a millisecond.
_SHORTEST_TRIAL = 20  # Iterations that show a rate; the residual of CG may rise in the first ten.
_TRIAL_SHARE = 0.25  # Of the allowance, which is the most that a wrong start wastes.
_FEWEST_DIGITS = 0.25  # What a trial without progress is credited with, so that its rate is finite.
_TELLING = (Outcome.CONVERGED, Outcome.MAX_ITERATIONS)  # Any other end says nothing of the rate.


class Automatic(Preconditioner):
    """Jacobi, then multigrid or Cholesky once the observed rate shows that they save work.

    A small matrix is factored at once. For a matrix-free operator, the inner product is the best
    guess at its diagonal.
    """

    costly = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.policy = setup.build(Policy, label="policy for linear systems")
        self._jacobi, self._multigrid = Jacobi(setup), Multigrid(setup)
        self._apply: Apply = self._jacobi.apply
        self._name, self._is_final = "", True

    def prepare(self, operator: Operator) -> None:
        """The set-up waits for the first use, so that it follows from the policy's ledger alone."""
        self._operator, self._built, self._is_final = operator, "", True
        if not operator.has_entries and operator.diagonal() is None:
            self._apply, self._name = self.problem.metric.riesz, "the inner product"
        elif operator.has_entries and operator.space.size > _FACTOR_UP_TO:
            self._is_final = False
        elif not self._factor_small():
            self._use_jacobi()

    def apply(self, residual: Vector) -> Vector:
        self._follow_policy()
        return self._apply(residual)

    def steer(self, ksp: KSP, rhs: Vector, goal: Goal) -> Solution:
        """Solve in trials of growing length, and let the policy choose anew after each."""
        if self._is_final:
            return self._counted(ksp.iterate(rhs, goal), ksp)
        policy, space = self.policy, ksp.operator.space
        task = LinearTask(self._operator, max(-math.log10(max(goal.rtol, EPSILON)), 1.0))
        first, residual, step, done = space.norm(rhs), rhs, space.zeros(), 0
        while True:
            self._follow_policy()
            size = space.norm(residual)
            rtol = min(goal.rtol * first / size, 1.0) if size else goal.rtol
            length = int(min(max(self._trial_length(task), 2 * done), goal.max_iterations - done))
            trial = ksp.iterate(residual, attrs.evolve(goal, rtol=rtol, max_iterations=length))
            done += self._counted(trial, ksp).iterations
            remaining = residual
            if trial.outcome in _TELLING and trial.iterations and self._built != policy.CHOLESKY:
                remaining = residual - ksp.operator.multiply(trial.step)
                gained = math.log10(size / max(space.norm(remaining), EPSILON * size))
                rate = trial.iterations * self._iteration_work() / max(_FEWEST_DIGITS, gained)
                policy.observe(self._built, rate)
                policy.choose(task)
            unfinished = trial.outcome is Outcome.MAX_ITERATIONS and done < goal.max_iterations
            if not unfinished:
                return attrs.evolve(trial, step=step + trial.step, iterations=done)
            if remaining is not residual and not ksp.trust_region:  # A region is centred on zero.
                residual, step = remaining, step + trial.step

    def describe(self) -> str:
        return self._name and f"last used {self._name}"

    def _trial_length(self, task: LinearTask) -> float:
        policy = self.policy
        if self._built == policy.CHOLESKY:
            return math.inf
        allowance, expected = policy.allowance(task), policy.forecast(self._built, task)
        work = max(_TRIAL_SHARE * allowance, min(allowance, 2 * expected))
        return max(work / self._iteration_work(), _SHORTEST_TRIAL)

    def _iteration_work(self) -> float:
        return Policy.CYCLE_WORK if self._built == Policy.MULTIGRID else 1.0

    def _counted(self, solution: Solution, ksp: KSP) -> Solution:
        if ksp.counted and self._name:
            self.problem.counters.counts[f"iterations with {self._name}"] += solution.iterations
        return solution

    def _follow_policy(self) -> None:
        policy, operator = self.policy, self._operator
        while not self._is_final and self._built != (choice := policy.choice):
            self._built = ""
            if choice == policy.CHEAP:
                self._use_jacobi()
            elif choice == policy.MULTIGRID:
                self._multigrid.prepare(operator)
                self._apply, self._name = self._multigrid.apply, "multigrid"
                if not self._multigrid.has_levels:
                    policy.record_failure(choice)
            elif self._factor():
                self._apply, self._name = policy.factorization.solve, "Cholesky"
            else:
                policy.record_failure(choice)
            self._built = choice

    def _use_jacobi(self) -> None:
        self._jacobi.prepare(self._operator)
        self._apply, self._name = self._jacobi.apply, "Jacobi"

    def _factor(self) -> bool:
        """A matrix that is singular, or indefinite by no more than its rounding, is shifted."""
        operator, factorization = self._operator, self.policy.factorization
        if factorization.factor(operator, definite=True):
            return True
        diagonal = operator.diagonal()
        assert diagonal is not None
        shift = np.where(diagonal != 0, operator.rounding * diagonal, operator.space.max(diagonal))
        return bool(factorization.factor(operator.shifted(shift), definite=True))

    def _factor_small(self) -> bool:
        operator = self._operator
        if not operator.has_entries or self.space.ranks > 1:
            return False
        entries = operator.local_block().toarray() if operator.dense is None else operator.dense
        try:
            factor = scipy.linalg.cho_factor(entries, check_finite=False)
        except np.linalg.LinAlgError:
            return False
        self._apply = lambda residual: scipy.linalg.cho_solve(factor, residual, check_finite=False)
        self._name = "Cholesky"
        return True
