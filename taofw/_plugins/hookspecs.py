"""The hooks of the entry-point group `taofw`. This file is the reference for plugin authors.

A hook that contributes parts returns a mapping from names to parts. A part may be given as
the text "package.module:attribute"; its module is then imported only when it is chosen.
The built-in parts arrive through these same hooks.

Pluggy makes every call. A wrapper receives the list of all plugins' results, and returns such a
list. `tryfirst` and `trylast` decide between two parts of one name, or two offers of one priority.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs
import pluggy

if TYPE_CHECKING:
    from taofw._problem.problem import Traits
    from taofw._problem.result import Result, Status

hookspec = pluggy.HookspecMarker("taofw")
hookimpl = pluggy.HookimplMarker("taofw")

Parts = Mapping[str, object]


@attrs.frozen
class Recommendation:
    """A plugin's offer for `method=None`. The highest priority wins; ours lie from 10 to 90."""

    method: str
    priority: float
    options: Mapping[str, object] = attrs.Factory(dict)


@hookspec
def taofw_problem_classes() -> Parts:
    """Contribute `ProblemClass` subclasses, each under its `name`."""


@hookspec
def taofw_methods() -> Parts:
    """Contribute `Method` subclasses, under names that start with `tao_`."""


@hookspec
def taofw_line_searches() -> Parts:
    """Contribute `LineSearch` subclasses, for `-tao_ls_type`."""


@hookspec
def taofw_ksps() -> Parts:
    """Contribute `KSP` subclasses, for a method's `_ksp_type` option."""


@hookspec
def taofw_preconditioners() -> Parts:
    """Contribute `Preconditioner` subclasses, for a method's `_pc_type` option."""


@hookspec
def taofw_factorizations() -> Parts:
    """Contribute `Factorization` subclasses, for `-tao_factorization`."""


@hookspec
def taofw_monitors() -> Parts:
    """Contribute `Monitor` subclasses, for `-tao_monitor_type`."""


@hookspec
def taofw_problems() -> Parts:
    """Contribute named problems: functions of keyword arguments that return an `Application`."""


@hookspec
def taofw_backends() -> Parts:
    """Contribute `Backend` subclasses, each under the top-level package of the types it adapts.

    The type of the user's vector picks the back end, so a `petsc4py.PETSc.Vec` picks "petsc4py".
    """


@hookspec
def taofw_recommend(traits: "Traits") -> Recommendation | None:
    """Offer a method for a problem whose user named none."""


@hookspec
def taofw_solve_started(method: str, traits: "Traits") -> None:
    """Observe, on every rank, a solve that is set up and has not evaluated anything yet."""


@hookspec
def taofw_iteration(status: "Status") -> None:
    """Observe, on every rank, the start (iteration 0) and each later iterate."""


@hookspec
def taofw_solve_finished(result: "Result") -> None:
    """Observe, on every rank, a solve that ended without an exception."""
