"""Newton's step within the bounds, from tao_multilevel."""

from tao_bound.tron.model import Model
from taofw.plugin import Component, Setup, Stop, Vector

_MOST_ITERATIONS = 20


class MultilevelStep(Component):
    """Minimizes TRON's model without regard to the radius, which the caller applies afterwards."""

    def __init__(self, setup: Setup, model: Model) -> None:
        super().__init__(setup)
        self.model = model
        self.method = setup.method("tao_multilevel", model)

    def minimize(self, rtol: float, last_step: float) -> Vector | None:
        """None if the Hessian is not sparse, or the model proves not to be convex and bounded.

        `last_step` is the share that was taken of the step before, and zero if there was none.
        """
        model, counts = self.model, self.problem.counters.counts
        if not model.matrix.is_sparse:
            return None
        model.start = model.zero_step()
        try:
            state = self.method.start(model)
            if last_step > 0:
                state.trust_face()
            target = rtol * self.method.gnorm(state)
            # Where steps have to be cut back, the model does not deserve accuracy.
            for _ in range(1 if 0 < last_step < 1 else _MOST_ITERATIONS):
                self.method.step(state)
                counts["multilevel iterations"] += 1
                if self.method.gnorm(state) <= target:
                    break
        except Stop:
            counts["multilevel fallbacks"] += 1
            return None
        step: Vector = state.x
        return step
