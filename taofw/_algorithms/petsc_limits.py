"""What PETSc's solvers would not survive or not tell us. benchmarks/petsc_sweep.py finds these."""

from taofw._errors import InputError
from taofw._options.declare import is_true
from taofw._options.parse import Table

SCALES = "ksp_diagonal_scale"
"""With this option, KSPSetUp scales the matrix and KSPSolve the right-hand side, in place."""

BY_POSITION = {"fieldsplit", "mg"}
"""These know fields or grid points by the positions of the variables."""
BY_NODES = {"gamg", "hmg", "hypre", "ml", "pbjacobi"}
"""So do these, for a matrix with a block size or a near null space."""
GUESSES = ("ksp_guess_type", "ksp_fischer_guess")
"""So do these, which keep earlier solutions."""

BROKEN_BY_RESET = {"pipefcg", "pipegcr", "fieldsplit", "redistribute", "lmvm"}
"""After KSPReset these types keep old sizes or freed memory."""
ONLY_IN_KSP = {"deflation"}
"""It corrects the start of a KSPSolve, and is no preconditioner without that."""

_SWITCHES = {
    "pc_factor_in_place": "would overwrite a matrix that the method goes on using: leave it out",
    "ksp_constant_null_space": "does not hold for the shifted and reduced systems that a method "
    "solves: leave it out",
    "pc_eisenstat_no_diagonal_scaling": "has no place in SSOR, which stands in for eisenstat",
}
# PETSc allocates or divides by these without a check.
_SIZES = ("_restart", "_mmax", "ksp_guess_pod_size", "chebyshev_esteig_steps", "pc_mg_levels")
_INNER_SCALING = f"would scale the outer solver's matrix and vectors while in use: use -{SCALES}"


def refuse_harmful(prefix: str, options: Table, ranks: int) -> None:
    """Refuse the options with which PETSc would crash, or solve another system."""
    for name, value in options.items():
        if fault := _fault(name, value, ranks):
            raise InputError(f"-{prefix}{name} {fault}")


def refuse_for_shell(prefix: str, options: Table) -> None:
    """Refuse what needs entries, where PETSc does not refuse it cleanly itself."""
    if str(options.get("pc_jacobi_type")).lower() in ("rowl1", "rowmax"):
        # In PETSc 3.26 the preconditioner cannot be destroyed after this has failed.
        raise InputError(
            f"-{prefix}pc_jacobi_type needs the entries of the matrix, but it is matrix-free"
        )
    # Without entries, PETSc takes the identity for the inverse of a field's block.
    split = "fieldsplit" in {*_list(options.get("pc_type")), *inner_types(options)}
    of_fields = (name for name in options if "fieldsplit_" in name)
    if split and not any(name.endswith(("_ksp_type", "_pc_type")) for name in of_fields):
        raise InputError(
            f"-{prefix}pc_type fieldsplit has no solver for the fields of a matrix-free operator: "
            f"give a preconditioning matrix, or -{prefix}fieldsplit_ksp_type"
        )


def inner_types(options: Table) -> set[str]:
    """The types that the options give to the KSPs and preconditioners inside a preconditioner."""
    return {kind for name, value in options.items() if _is_inner(name) for kind in _list(value)}


def _fault(name: str, value: object, ranks: int) -> str | None:
    if name.endswith(_SIZES):
        is_size = str(value).isdecimal() and int(str(value)) > 0
        return None if is_size else f"takes an integer of at least 1, not {value}"
    if is_true(value):
        if name.endswith(f"_{SCALES}"):
            return _INNER_SCALING
        return next((_SWITCHES[ending] for ending in _SWITCHES if name.endswith(ending)), None)
    if name == "pc_gamg_type" and _list(value) == ["classical"] and ranks > 1:
        return "classical may never end its set-up on several ranks: use agg"
    kinds = _list(value) if name in ("ksp_type", "pc_type") or _is_inner(name) else []
    if "mpi" in kinds:
        return "mpi is for PETSc's linear solver server: give PETSc.Vec to solve on several ranks"
    if "pipelcg" in kinds:
        return "pipelcg may restart for ever where the preconditioner is good: use pipecg"
    if "eisenstat" in kinds and name != "pc_type":
        return "eisenstat would write to the outer solver's vectors: use sor, which does the same"
    return None


def _is_inner(name: str) -> bool:
    return name.endswith(("_pc_type", "_ksp_type", "pc_composite_pcs"))


def _list(value: object) -> list[str]:
    return str(value).lower().split(",")
