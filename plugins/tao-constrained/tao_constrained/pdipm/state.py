"""What the method keeps from one iteration to the next."""

import math
from typing import ClassVar

import attrs

from tao_constrained.pdipm.barrier import Barrier
from tao_constrained.pdipm.hessian import Pairs
from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.search import Acceptance, Found
from tao_constrained.pdipm.slack_form import Iterate
from tao_constrained.pdipm.system import Corrections
from tao_constrained.scaling import Scales
from taofw.plugin import State, Vector

_JAMMED = 1e-3  # Steps as short as this are cut by bounds that the direction keeps running into.
_CLEARLY_LOWER = 0.9  # A run of such gains soon adds up to a digit.


@attrs.define(eq=False)
class Stagnation:
    """Counts the iterations in a row that have gained nothing."""

    idle: int = 0
    least_error: float = math.inf

    def note(self, now: Conditions, found: Found, mu: float) -> None:
        form, before, after = now.form, now.here, found.after.here
        noise, violation_noise = form.noise(after)
        error = found.after.error(mu)
        changed = abs(before.point.fun - after.point.fun) / form.scales.f > noise
        changed |= abs(before.violation - after.violation) > violation_noise
        gained = changed or error < _CLEARLY_LOWER * self.least_error
        self.least_error = error if changed else min(self.least_error, error)
        self.idle = 0 if gained and found.step >= _JAMMED else self.idle + 1


@attrs.define(eq=False, kw_only=True)
class Phase:
    """All that is in the method's own units, which it chooses anew when it starts afresh."""

    scales: Scales
    iterate: Iterate
    barrier: Barrier
    acceptance: Acceptance
    pairs: Pairs
    corrections: Corrections = attrs.Factory(Corrections)
    stagnation: Stagnation = attrs.field(factory=Stagnation, metadata={"former_name": "pace"})
    steps: int = 0


@attrs.define(eq=False, kw_only=True)
class PdipmState(State):
    endless: Vector
    """The magnitude of each variable at which f counts as unbounded."""
    phase: Phase | None = None
    best_fun: float = math.inf
    best_x: Vector | None = None
    """Of the feasible iterates."""
    shuns_normal_equations: bool = False
    restarts: int = 0
    returns: int = 0
    conflict: str = ""
    """The message, once x is a point of least violation."""
    retired_fields: ClassVar = ("outlook", "saddles")
