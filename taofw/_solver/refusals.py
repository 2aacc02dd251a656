"""No option is accepted and ignored: what is misspelt, unread or unsuited is refused by name."""

import warnings
from typing import Any

from taofw._errors import InputError, TaoWarning, nearest
from taofw._options.declare import Flag, Options, flags
from taofw._options.reader import PETSC_FAMILIES, OptionReader
from taofw._plugins.method import Method, Needs
from taofw._problem.callbacks import CallbackProblem
from taofw._solver.catalogue import all_groups, summary
from taofw._solver.stopping.tolerances import StoppingOptions


def refuse_misspelt(options: OptionReader) -> dict[str, tuple[type[Options], Flag, list[str]]]:
    """Refuse options that no installed component has; tell the class and readers of the others."""
    own = [name for name in options.unread(options.own) if not name.startswith(PETSC_FAMILIES)]
    # The database also serves PETSc and the program itself.
    shared = [name for name in options.unread(options.shared) if name.startswith("tao_")]
    if not own and not shared:
        return {}
    known = {
        name: (group, flag, readers)
        for group, readers in all_groups().items()
        for flag in flags(group)
        for name in flag.names
    }
    for name in (*own, *shared):
        if name not in known:
            guess = nearest(name, known)
            hint = f"did you mean -{options.prefix}{guess}?" if guess else "-help lists them all"
            raise InputError(f"there is no option -{options.prefix}{name}; {hint}")
    return known


def refuse_unread(options: OptionReader, method: str) -> None:
    """Refuse what is misspelt, and what was given to this solver alone and is not for its method.

    An option of the method itself that another choice has switched off earns only a warning.
    """
    known = refuse_misspelt(options)
    for name in options.unread(options.own):
        if name not in known:
            raise InputError(
                f"-{name} has no effect on {method} as it is set up: "
                "it is for the KSP or the preconditioner called petsc"
            )
        group, flag, readers = known[name]
        if method not in readers:
            hint = f"; it is read by {', '.join(readers)}" if readers else ""
            raise InputError(f"-{name} has no effect on {method} as it is set up{hint}")
        flag.convert(options.own[name])
        warnings.warn(
            f"-{name} has no effect on {method} with its other options as they are. "
            f"It belongs to: {summary(group)}",
            TaoWarning,
            stacklevel=2,
        )


def refuse_unsuited(
    options: OptionReader, stopping: StoppingOptions, method: Method[Any], name: str
) -> None:
    """Refuse options of the core that mean nothing, or harm, for this problem and method."""
    problem, own = method.problem, options.own
    if problem.traits.complementarity and (stopping.grtol or stopping.steptol or stopping.fmin):
        raise InputError(
            "-tao_grtol, -tao_steptol and -tao_fmin can hold far from any solution of a "
            "complementarity problem: use -tao_gatol or -tao_gttol"
        )
    if not isinstance(problem, CallbackProblem):
        return
    differences = problem.differences
    if method.needs < Needs.HESSIAN and differences.options.for_matrix:
        for flag in own.keys() & {"tao_fd", "tao_fd_coloring", "tao_fd_products"}:
            raise InputError(
                f"-{flag} has no effect on {name}, which uses no Hessian; "
                "for the gradient use -tao_fdgrad"
            )
        if "tao_fd_order" in own:
            # As in SciPy, one `hess` may be passed to several methods in turn.
            unused = f"{name} uses no Hessian, so -tao_fd_order or `hess` as text has no effect"
            warnings.warn(unused, TaoWarning, stacklevel=2)
    if "tao_fdgrad_type" in own and not (
        differences.for_gradient or differences.options.test_gradient
    ):
        raise InputError("-tao_fdgrad_type has no effect beside a given gradient: add -tao_fdgrad")
    if problem.traits.complementarity and differences.options.fdgrad and "tao_fdgrad" in own:
        raise InputError("a complementarity problem has no gradient; for its Jacobian use -tao_fd")
