"""An interior-point method for convex quadratic and linear programs."""

from tao_constrained.qpip.method import Qpip

__all__ = ["Qpip"]
