"""The core's own parts, contributed through the same hooks as any plugin's."""

from taofw._plugins.hookspecs import Parts, hookimpl


@hookimpl
def taofw_problem_classes() -> Parts:
    return {
        "minimization": "taofw._problem.classes.minimization:Minimization",
        "quadratic": "taofw._problem.classes.quadratic:QuadraticProgram",
        "complementarity": "taofw._problem.classes.complementarity:Complementarity",
    }


@hookimpl
def taofw_line_searches() -> Parts:
    return {
        "more-thuente": "taofw._algorithms.linesearch.more_thuente:MoreThuente",
        "armijo": "taofw._algorithms.linesearch.armijo:Armijo",
        "projected": "taofw._algorithms.linesearch.projected:Projected",
        "unit": "taofw._algorithms.linesearch.unit:Unit",
    }


@hookimpl
def taofw_ksps() -> Parts:
    return {
        "cg": "taofw._algorithms.ksp.cg:ConjugateGradients",
        "stcg": "taofw._algorithms.ksp.stcg:SteihaugToint",
        "gltr": "taofw._algorithms.ksp.gltr:GeneralizedLanczos",
        "gmres": "taofw._algorithms.ksp.gmres:Gmres",
        "lu": "taofw._algorithms.ksp.lu:Direct",
        "petsc": "taofw._algorithms.ksp.petsc:PetscKsp",
    }


@hookimpl
def taofw_preconditioners() -> Parts:
    return {
        "auto": "taofw._algorithms.preconditioners.automatic:Automatic",
        "none": "taofw._algorithms.preconditioners.diagonal:Identity",
        "jacobi": "taofw._algorithms.preconditioners.diagonal:Jacobi",
        "icc": "taofw._algorithms.preconditioners.icc:IncompleteCholesky",
        "cholesky": "taofw._algorithms.preconditioners.cholesky:Cholesky",
        "ilu": "taofw._algorithms.preconditioners.ilu:IncompleteLu",
        "amg": "taofw._algorithms.preconditioners.amg:Multigrid",
        "petsc": "taofw._algorithms.preconditioners.petsc:PetscPreconditioner",
    }


@hookimpl
def taofw_factorizations() -> Parts:
    return {
        "auto": "taofw._algorithms.factorizations.libraries:Automatic",
        "lapack": "taofw._algorithms.factorizations.libraries:Lapack",
        "feral": "taofw._algorithms.factorizations.libraries:Feral",
        "superlu": "taofw._algorithms.factorizations.libraries:SuperLu",
        "mumps": "taofw._algorithms.factorizations.libraries:Mumps",
    }


@hookimpl
def taofw_monitors() -> Parts:
    return {
        "lines": "taofw._io.monitors.lines:Lines",
        "short": "taofw._io.monitors.lines:ShortLines",
        "progress": "taofw._io.monitors.progress:Progress",
        "history": "taofw._io.monitors.history:History",
    }


@hookimpl
def taofw_backends() -> Parts:
    return {"petsc4py": "taofw._linalg.petsc.backend:PetscBackend"}


@hookimpl
def taofw_problems() -> Parts:
    from taofw.problems import __all__ as names

    return {name: f"taofw.problems:{name}" for name in names}
