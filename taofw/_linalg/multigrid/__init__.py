"""Algebraic multigrid hierarchies."""

from typing import Any

from taofw._linalg.operator import Operator

Hierarchy = Any


def serial_hierarchy(operator: Operator) -> Hierarchy:
    import pyamg

    return pyamg.ruge_stuben_solver(operator.local_block())
