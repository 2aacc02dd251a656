"""The core's own parts, contributed through the same hooks as any plugin's."""

from taofw._registry.hookspecs import Parts, hookimpl


@hookimpl
def taofw_line_searches() -> Parts:
    return {
        "more-thuente": "taofw._linesearch.more_thuente:MoreThuente",
        "armijo": "taofw._linesearch.armijo:Armijo",
        "projected": "taofw._linesearch.projected:Projected",
        "unit": "taofw._linesearch.unit:Unit",
    }


@hookimpl
def taofw_ksps() -> Parts:
    return {
        "cg": "taofw._ksp.cg:ConjugateGradients",
        "stcg": "taofw._ksp.stcg:SteihaugToint",
        "gltr": "taofw._ksp.gltr:GeneralizedLanczos",
        "gmres": "taofw._ksp.gmres:Gmres",
        "lu": "taofw._ksp.lu:Direct",
        "petsc": "taofw._ksp.petsc:PetscKsp",
    }


@hookimpl
def taofw_preconditioners() -> Parts:
    return {
        "none": "taofw._preconditioners.diagonal:Identity",
        "jacobi": "taofw._preconditioners.diagonal:Jacobi",
        "icc": "taofw._preconditioners.icc:IncompleteCholesky",
        "ilu": "taofw._preconditioners.ilu:IncompleteLu",
        "amg": "taofw._preconditioners.amg:Multigrid",
        "petsc": "taofw._preconditioners.petsc:PetscPreconditioner",
    }


@hookimpl
def taofw_monitors() -> Parts:
    return {
        "lines": "taofw._monitors.lines:Lines",
        "short": "taofw._monitors.lines:ShortLines",
        "progress": "taofw._monitors.progress:Progress",
        "history": "taofw._monitors.history:History",
    }


@hookimpl
def taofw_backends() -> Parts:
    return {"petsc4py": "taofw._linalg.petsc.backend:PetscBackend"}


@hookimpl
def taofw_problems() -> Parts:
    from taofw.problems import __all__ as names

    return {name: f"taofw.problems:{name}" for name in names}
