"""The routines that describe a least-squares problem, with the argument order of PETSc's."""

from typing import Any

from taofw._api.manual.application import (
    ManualApplication,
    Routine,
    TaoAppSetConstraintRoutine,
    TaoAppSetFunctionVec,
    TaoAppSetJacobianMat,
    TaoAppSetJacobianRoutine,
)


def TaoAppSetResidualRoutine(
    app: ManualApplication, R: Any, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, X, R, ctx)` fills the residuals R."""
    TaoAppSetFunctionVec(app, R)
    TaoAppSetConstraintRoutine(app, routine, ctx)
    app.residual, app.function = app.function, None


def TaoAppSetJacobianResidualRoutine(
    app: ManualApplication, J: Any, Jpre: Any, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, X, J, Jpre, ctx)` fills J, which has a row for each residual. Jpre is J."""
    TaoAppSetJacobianMat(app, J, Jpre)
    TaoAppSetJacobianRoutine(app, routine, ctx)
