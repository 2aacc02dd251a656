"""One BLAS thread a process, set before NumPy loads, and no options from the developer's shell."""

import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.pop("PETSC_OPTIONS", None)
os.environ["MPLBACKEND"] = "Agg"
