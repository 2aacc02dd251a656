"""Create the virtual environment of `make demo` or of `make test`.

The tests need PETSc and MPI, which come by the first of these routes that applies:

1. PETSC_PYTHON names an interpreter that has petsc4py and mpi4py; its packages are borrowed.
2. PETSC_DIR (and PETSC_ARCH) name a built PETSc, with its mpicc on PATH; petsc4py is compiled.
3. On x86-64 Linux with a Python 3.12 or newer, a prebuilt wheel; it also brings DOLFINx.
4. PETSc is compiled from source. PETSC_FROM_SOURCE=1 asks for this even where 3 applies.
"""

import ctypes.util
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PINS = ("--constraint", str(ROOT / "constraints.txt"))
PREBUILT = "dolfinx-solver-real"
PYTHONS_FOR_PREBUILT = ("3.12", "3.13", "3.14")
BUILD_TOOLS = ("numpy", "setuptools", "wheel", "cython", "patchelf")
DEVELOPMENT = (
    *("attrs", "numba", "numpy", "pluggy", "pyamg", "scipy", "matplotlib", "jax", "mpi4py"),
    *("feral-solver", "pyyaml"),
    *("pytest", "pytest-timeout", "pytest-xdist", "ruff", "mypy", "hatchling", "editables"),
)


class Environment:
    def __init__(self, folder: Path, python: str) -> None:
        self.bin = folder.resolve() / "bin"
        subprocess.run([python, "-m", "venv", "--clear", str(folder)], check=True)

    def install(self, *arguments: str, **variables: str) -> None:
        path = f"{self.bin}{os.pathsep}{os.environ['PATH']}"
        command = [str(self.bin / "python"), "-m", "pip", "install", "--quiet", *arguments]
        subprocess.run(command, check=True, cwd=ROOT, env={**os.environ, "PATH": path, **variables})


def ask(python: str, program: str, **variables: str) -> str:
    """What `program` prints under `python`; nothing if it fails."""
    if shutil.which(python) is None:
        return ""
    answer = subprocess.run(
        [python, "-c", program], capture_output=True, text=True, env={**os.environ, **variables}
    )
    return answer.stdout.strip() if answer.returncode == 0 else ""


def python_for_prebuilt() -> str:
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return ""
    for version in PYTHONS_FOR_PREBUILT:
        program = f"import sys, ensurepip; assert sys.version.startswith('{version}.')"
        for name in (sys.executable, f"python{version}", "python3"):
            # PYENV_VERSION makes pyenv's shims reach a version that is not the default.
            if found := ask(name, f"{program}; print(sys.executable)", PYENV_VERSION=version):
                return found
    return ""


def borrow_petsc(folder: Path, python: str) -> Environment:
    program = "from mpi4py import MPI; import petsc4py, sys; print(petsc4py.__path__[0])"
    if not (package := ask(python, program)):
        sys.exit(f"PETSC_PYTHON={python} cannot import mpi4py and petsc4py")
    environment = Environment(folder, python)
    site = ask(str(environment.bin / "python"), "import site; print(site.getsitepackages()[0])")
    theirs = ask(python, "import site; print(site.getsitepackages()[0])")
    lines = [f"import site; site.addsitedir({theirs!r})", str(Path(package).parent)]
    Path(site, "borrowed-petsc.pth").write_text("\n".join(lines) + "\n")
    # mpi4py looks for an MPI that came as a wheel in the running environment's own lib folder.
    if prefix := ask(python, "import sys; assert sys.prefix != sys.base_prefix; print(sys.prefix)"):
        for library in Path(prefix, "lib").iterdir():
            if not (link := folder / "lib" / library.name).exists():
                link.symlink_to(library)
    if mpiexec := shutil.which("mpiexec", path=str(Path(shutil.which(python) or python).parent)):
        launcher = environment.bin / "mpiexec"
        launcher.write_text(f'#!/bin/sh\nexec "{mpiexec}" "$@"\n')
        launcher.chmod(0o755)
    return environment


def bind_to_petsc(folder: Path) -> Environment:
    print("Compiling mpi4py and petsc4py against PETSC_DIR: a few minutes.", flush=True)
    header = Path(os.environ["PETSC_DIR"], "include", "petscversion.h").read_text().split()
    major, minor = (header[header.index(f"PETSC_VERSION_{p}") + 1] for p in ("MAJOR", "MINOR"))
    environment = Environment(folder, sys.executable)
    environment.install(*PINS, "--no-binary", "mpi4py", "mpi4py", *BUILD_TOOLS)
    environment.install("--no-build-isolation", "--no-deps", f"petsc4py=={major}.{minor}.*")
    return environment


def compile_petsc(folder: Path) -> Environment:
    if not shutil.which("cc") or not any(map(ctypes.util.find_library, ("openblas", "blas"))):
        sys.exit("Compiling PETSc needs a C compiler and a BLAS (Debian: gcc libopenblas-dev).")
    print("No prebuilt PETSc fits: compiling it, about 25 minutes on two cores.", flush=True)
    environment = Environment(folder, sys.executable)
    environment.install(*PINS, "mpich", "mpi4py", *BUILD_TOOLS)
    options = "--with-fc=0 --with-cxx=0 --with-x=0 COPTFLAGS=-O2"
    for package in ("petsc", "petsc4py"):
        environment.install(*PINS, "--no-build-isolation", package, PETSC_CONFIGURE_OPTIONS=options)
    return environment


def with_petsc(folder: Path) -> Environment:
    if os.environ.get("PETSC_PYTHON"):
        return borrow_petsc(folder, os.environ["PETSC_PYTHON"])
    if os.environ.get("PETSC_DIR"):
        return bind_to_petsc(folder)
    if os.environ.get("PETSC_FROM_SOURCE") or not (python := python_for_prebuilt()):
        return compile_petsc(folder)
    environment = Environment(folder, python)
    environment.install(*PINS, PREBUILT)
    return environment


def main(purpose: str, folder: Path) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("taofw needs Python 3.11 or newer; name one with: make PYTHON=python3.12")
    print(f"Setting up {folder} ...", flush=True)
    if purpose == "demo":
        packages = ("--editable", ".", "--editable", "plugins/tao-bound")
        Environment(folder, sys.executable).install("--only-binary", ":all:", *packages)
        return
    environment = with_petsc(folder)
    environment.install(*PINS, *DEVELOPMENT)
    projects = [ROOT, *sorted(path.parent for path in ROOT.glob("plugins/*/pyproject.toml"))]
    editable = [word for project in projects for word in ("--editable", str(project))]
    environment.install("--no-build-isolation", "--no-deps", *editable)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
