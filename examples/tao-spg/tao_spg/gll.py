"""The non-monotone line search of Grippo, Lampariello and Lucidi (1986)."""

import attrs

from taofw.plugin import LineSearch, Objective, Options, Point, SearchResult, Setup, Vector, option

_SUFFICIENT = 1e-4


@attrs.frozen
class GllOptions(Options):
    """Non-monotone backtracking."""

    prefix = "tao_gll"
    window: int = option(
        10, "A step must improve on the worst of so many values", within="[1, inf)"
    )


@attrs.define
class Recent:
    values: list[float] = attrs.Factory(list)


class Gll(LineSearch):
    """Halves the step until f is sufficiently below the largest of its recent values."""

    option_classes = (GllOptions,)
    memory: Recent  # What outlives an iteration goes here, where checkpoints find it.

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.window = setup.read(GllOptions).window

    def reset(self, recycle: bool) -> None:
        self.memory = Recent()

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
        self.memory.values = [*self.memory.values, start.fun][-self.window :]
        ceiling = max(self.memory.values)
        while step > 1e-30:
            objective.box.move(start.x, step, direction, trial.x)
            predicted = self.space.dot(start.gradient, trial.x - start.x)
            if predicted < 0:
                objective.evaluate(trial)
                if trial.fun <= ceiling + _SUFFICIENT * predicted:
                    return SearchResult(step)
            step /= 2
        return SearchResult(0.0, "no step along the direction decreases f")
