"""Why a solve ends."""

import enum

from taofw._errors import InputError, TaoError


class Reason(enum.IntEnum):
    """Positive when a convergence test holds, negative when the solve ended without one."""

    CONVERGED_ATOL = 2
    CONVERGED_RTOL = 3
    CONVERGED_TRTOL = 4
    CONVERGED_MINF = 5
    CONVERGED_USER = 6
    CONTINUE_ITERATING = 0
    DIVERGED_MAXITS = -2
    DIVERGED_NAN = -4
    DIVERGED_MAXFCN = -5
    DIVERGED_LS_FAILURE = -6
    DIVERGED_TR_REDUCTION = -7
    DIVERGED_USER = -8
    DIVERGED_STALLED = -9
    DIVERGED_UNBOUNDED = -10
    DIVERGED_NOT_CONVEX = -11
    DIVERGED_NOT_QUADRATIC = -12
    DIVERGED_MAXTIME = -13
    DIVERGED_INFEASIBLE = -14


def as_reason(code: int) -> Reason:
    if code not in list(Reason):
        raise InputError(f"{code!r} is no reason: use a member of taofw.Reason")
    return Reason(code)


class Stop(Exception):  # noqa: N818
    """Raised, on every rank, by a component that cannot go on; the solver makes it a result."""

    def __init__(self, reason: Reason, message: str) -> None:
        if reason >= 0:
            raise TaoError("only the core's tests grant success: give Stop a negative reason")
        super().__init__(reason, message)
        self.reason = reason
        self.message = message
