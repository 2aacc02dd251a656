"""No option is accepted and ignored: what is misspelt, unread or unsuited is refused by name."""

import warnings

from taofw._errors import InputError, TaoWarning, nearest
from taofw._options.declare import Flag, Options, flags
from taofw._options.reader import PETSC_FAMILIES, OptionReader
from taofw._problem.problem_class import ProblemClass
from taofw._solver.catalogue import all_groups, summary
from taofw._solver.tolerances import StoppingOptions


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


def refuse_idle_accuracy(
    stopping: StoppingOptions, problem: ProblemClass, *, has_users_test: bool
) -> None:
    """Only the default test reads the accuracy."""
    if stopping.accuracy is None:
        return
    if not stopping.by_default:
        rival = "a tolerance on gnorm or f (such as tol, rtol or -tao_fatol)"
    elif has_users_test:
        rival = "your convergence test"
    elif problem.has_own_test:
        rival = f"the own test of the class {problem.name!r}"
    else:
        return
    remedy = "leave accuracy out" if problem.has_own_test else "give only one of the two"
    raise InputError(
        f"accuracy (-tao_accuracy) is for the default test, which {rival} replaces: {remedy}"
    )


def refuse_unsuited(stopping: StoppingOptions, problem: ProblemClass) -> None:
    if not problem.has_objective and (stopping.grtol or stopping.steptol or stopping.fmin):
        raise InputError(
            "-tao_grtol, -tao_steptol and -tao_fmin can hold far from any solution of "
            f"{problem.title}: use -tao_gatol or -tao_gttol"
        )
