"""Newton's step within the bounds, from tao_multilevel."""

from tao_bound.tron_model import Model
from taofw.plugin import Component, Setup, Stop, Vector

_MOST_ITERATIONS = 20


class MultilevelStep(Component):
    """Minimizes TRON's model without regard to the radius, which the caller applies afterwards."""

    def __init__(self, setup: Setup, model: Model) -> None:
        super().__init__(setup)
        self.model = model
        self.method = setup.method("tao_multilevel", model)

    def minimize(self, rtol: float) -> Vector | None:
        """None if the Hessian is not sparse, or the model turns out not to be convex and bounded."""
        model, counts = self.model, self.problem.ledger.counts
        if not model.matrix.is_sparse:
            return None
        model.start = model.zero_step()
        try:
            state = self.method.start(model)
            target = rtol * self.method.gnorm(state)
            for _ in range(_MOST_ITERATIONS):
                self.method.step(state)
                counts["multilevel iterations"] += 1
                if self.method.gnorm(state) <= target:
                    break
        except Stop:
            counts["multilevel fallbacks"] += 1
            return None
        return state.x
