"""BQPIP: a primal-dual interior point method for convex quadratics with bounds.

Mehrotra, "On the implementation of a primal-dual interior point method" (1992). With the bounds
written as C x - b = s >= 0 and their multipliers as z, Newton's method follows the path
gradient = Cᵀz, s z = μ towards μ = 0. Each iteration solves twice with one matrix: a predictor
shows how far μ can fall, and a corrector aims there.
"""

from tao_bound.bqpip.method import Bqpip

__all__ = ["Bqpip"]
