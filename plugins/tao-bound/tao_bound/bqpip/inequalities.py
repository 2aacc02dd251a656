"""The finite bounds of a box as one list of inequalities, C x >= b, for an interior method."""

import numpy as np

from taofw.plugin import Box, Metric, Vector


class Inequalities:
    """Entry k says sign[k] * (x[variable[k]] - bound[k]) >= 0. Fixed variables have none."""

    def __init__(self, box: Box, metric: Metric) -> None:
        self.box = box
        self.movable = box.lower < box.upper
        below = np.flatnonzero(self.movable & np.isfinite(box.lower))
        above = np.flatnonzero(self.movable & np.isfinite(box.upper))
        self.variable = np.concatenate([below, above])
        self.sign = np.concatenate([np.ones(below.size), -np.ones(above.size)])
        self.bound = np.concatenate([box.lower[below], box.upper[above]])
        self.half_width = (box.upper / 2 - box.lower / 2)[self.variable]
        weights = metric.weights
        self.weight = np.ones_like(self.sign) if weights is None else weights[self.variable]
        """On the central path, slack * multiplier = μ * weight."""
        self.total_weight = box.space.sum(self.weight.sum())

    def apply(self, direction: Vector) -> Vector:
        """C direction: how the slacks change."""
        change: Vector = self.sign * direction[self.variable]
        return change

    def collect(self, values: Vector) -> Vector:
        """For each variable, the sum of the values of its inequalities."""
        size = self.box.space.local_size
        return np.bincount(self.variable, values, size).astype(np.float64, copy=False)

    def transpose(self, values: Vector) -> Vector:
        """Cᵀ values: the force of multipliers on the variables."""
        return self.collect(self.sign * values)

    def reconcile(self, x: Vector, slack: Vector) -> None:
        """Make `x` and `slack` agree, in place, by trusting whichever has more correct digits.

        A slack can be far below the spacing of the numbers near its bound, so it is a
        variable of its own.
        """
        own = x[self.variable]
        far = slack > np.abs(own)
        np.copyto(slack, self.sign * (own - self.bound), where=far)
        near = np.flatnonzero(~far & (slack <= self.half_width))
        x[self.variable[near]] = self.bound[near] + self.sign[near] * slack[near]
        self.box.project(x)
