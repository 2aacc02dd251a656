"""Pairs of violation and objective that no later point may be worse than in both."""

import attrs

MARGIN = 1e-5  # γ_θ of Wächter and Biegler (2006).


@attrs.define(eq=False)
class Filter:
    """The filter of Fletcher and Leyffer (2002)."""

    entries: list[tuple[float, float]] = attrs.Factory(list)

    def accepts(self, violation: float, objective: float) -> bool:
        return all(violation < theta or objective < phi for theta, phi in self.entries)

    def add(self, violation: float, objective: float) -> None:
        kept = [entry for entry in self.entries if entry[0] < violation or entry[1] < objective]
        self.entries = [*kept, (violation, objective)]

    def clear(self) -> None:
        self.entries = []
