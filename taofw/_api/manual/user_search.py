"""A line search whose step comes from a routine given to `TaoSetLineSearch`."""

import math

from taofw._api.manual.application import Routine
from taofw._linalg.space import Vector
from taofw._plugins.line_search import LineSearch, Objective, SearchResult
from taofw._problem.point import Point
from taofw._solver.solver import Solver

_MOST_HALVINGS = 60


def search_by_routine(tao: Solver, routine: Routine) -> type[LineSearch]:
    class UserSearch(LineSearch):
        def search(
            self,
            objective: Objective,
            start: Point,
            direction: Vector,
            trial: Point,
            *,
            step: float = 1.0,
            slope: float | None = None,
        ) -> SearchResult:
            assert tao._assembly is not None
            problem = tao._assembly.problem
            unit, export = 1.0 if problem.unit is None else problem.unit, problem.backend.export
            vectors = [export(v) for v in (start.x * unit, start.gradient / unit, direction * unit)]
            with self.space.together():
                step = float(routine(*vectors, start.fun))
            step = self.space.common(step)
            if not 0 < step < math.inf:
                return SearchResult(0.0, f"the program's line search gave the step {step:g}")
            for _ in range(_MOST_HALVINGS):
                objective.box.move(start.x, step, direction, trial.x)
                objective.evaluate(trial)
                if trial.fun < math.inf:
                    return SearchResult(step)
                step /= 2
            return SearchResult(0.0, "the objective is not finite along the direction")

    return UserSearch
