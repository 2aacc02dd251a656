"""The PETSc back end: `Vec`, `Mat`, `KSP` and `PC`, distributed by MPI.

Every module here imports without petsc4py, except those that say `from mpi4py import MPI`,
which are loaded only for data on several ranks.
"""
