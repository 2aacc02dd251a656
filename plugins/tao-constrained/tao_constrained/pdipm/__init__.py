"""A primal-dual interior-point method with a filter line search."""

from tao_constrained.pdipm.method import Pdipm

__all__ = ["Pdipm"]
