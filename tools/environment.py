"""Create the virtual environment of `make demo`, `make test` or `make test-floors`.

The tests need PETSc and MPI, which come by the first of these routes that applies:

1. PETSC_PYTHON names an interpreter that has petsc4py and mpi4py; its packages are borrowed.
2. PETSC_DIR (and PETSC_ARCH) name a built PETSc, with its mpicc on PATH; petsc4py is compiled.
3. On x86-64 Linux with a Python 3.12 or newer, a prebuilt wheel; it also brings DOLFINx.
4. PETSc is compiled from source. PETSC_FROM_SOURCE=1 asks for this even where 3 applies.
"""

import argparse
import ctypes.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import declared

PINS = ("--constraint", str(declared.ROOT / "constraints.txt"))
PREBUILT = "dolfinx-solver-real"
PYTHONS_FOR_PREBUILT = ("3.12", "3.13", "3.14")
BUILD_TOOLS = ("numpy", "setuptools", "wheel", "cython", "patchelf")
# pip's cache does not know which MPI or PETSc a wheel was compiled against.
AFRESH = ("--no-cache-dir", "--no-build-isolation", "--no-deps", "--no-binary", ":all:")
TEST_TOOLS = ("pytest", "pytest-timeout", "editables")
DEVELOPMENT_TOOLS = ("pytest-xdist", "ruff", "mypy")


class Environment:
    def __init__(self, folder: Path, python: str) -> None:
        if any(folder.glob("*")) and not (folder / "pyvenv.cfg").exists():
            sys.exit(f"{folder} is not a virtual environment, and setting one up would empty it.")
        self.bin = folder.resolve() / "bin"
        subprocess.run([python, "-m", "venv", "--clear", str(folder)], check=True)

    def install(self, *arguments: str, **variables: str) -> None:
        variables = {**os.environ, **variables}
        variables["PATH"] = f"{self.bin}{os.pathsep}{variables['PATH']}"
        command = [str(self.bin / "python"), "-m", "pip", "install", "--quiet", *arguments]
        subprocess.run(command, check=True, cwd=declared.ROOT, env=variables)

    def install_checkout(self) -> None:
        editable = [word for folder in declared.OURS for word in ("--editable", str(folder))]
        self.install("--no-build-isolation", "--no-deps", *editable)

    def use_mpiexec_beside(self, program: str) -> None:
        """The launcher must be that of mpi4py's MPI, whatever PATH is when the tests run."""
        if mpiexec := shutil.which("mpiexec", path=str(Path(program).absolute().parent)):
            launcher = self.bin / "mpiexec"
            launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(mpiexec)} "$@"\n')
            launcher.chmod(0o755)


def ask(python: str, program: str, **variables: str) -> str:
    """What `program` prints under `python`; nothing if it fails."""
    if shutil.which(python) is None:
        return ""
    answer = subprocess.run(
        [python, "-c", program], capture_output=True, text=True, env={**os.environ, **variables}
    )
    return answer.stdout.strip() if answer.returncode == 0 else ""


def find_python(*versions: str) -> str:
    """The running interpreter if it is of one of `versions`; else the first that can be found."""
    if "{}.{}".format(*sys.version_info) in versions:
        return sys.executable
    for version in versions:
        program = f"import sys, ensurepip; assert sys.version.startswith('{version}.')"
        for name in (f"python{version}", "python3"):
            # PYENV_VERSION makes pyenv's shims reach a version that is not the default.
            if found := ask(name, f"{program}; print(sys.executable)", PYENV_VERSION=version):
                return found
    return ""


def python_for_prebuilt() -> str:
    fits = (sys.platform, platform.machine()) == ("linux", "x86_64")
    return find_python(*PYTHONS_FOR_PREBUILT) if fits else ""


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
    environment.use_mpiexec_beside(shutil.which(python) or python)
    return environment


def petsc_series(petsc_dir: str) -> str:
    """The first two numbers of that PETSc's version, which petsc4py must share."""
    header = Path(petsc_dir, "include", "petscversion.h")
    if not header.is_file():
        sys.exit(f"PETSC_DIR={petsc_dir} holds no PETSc: {header} is missing.")
    words = header.read_text().split()
    series = ".".join(words[words.index(f"PETSC_VERSION_{p}") + 1] for p in ("MAJOR", "MINOR"))
    floor = declared.requirements()["petsc4py"].floor
    if declared.numbers(series) < declared.numbers(floor)[:2]:
        sys.exit(f"PETSC_DIR={petsc_dir} holds PETSc {series}; taofw needs {floor} or newer.")
    return series


def bind_to_petsc(folder: Path, petsc_dir: str) -> Environment:
    series = petsc_series(petsc_dir)
    if not (mpicc := shutil.which(os.environ.get("MPICC", "mpicc"))):
        sys.exit("With PETSC_DIR, the mpicc that built that PETSc must be on PATH.")
    print("Compiling mpi4py and petsc4py against PETSC_DIR: a few minutes.", flush=True)
    environment = Environment(folder, sys.executable)
    environment.use_mpiexec_beside(mpicc)
    environment.install(*PINS, *BUILD_TOOLS)
    environment.install(*PINS, *AFRESH, "mpi4py")
    environment.install(*AFRESH, f"petsc4py=={series}.*", PETSC_DIR=os.path.abspath(petsc_dir))
    return environment


def compile_petsc(folder: Path) -> Environment:
    if not shutil.which("cc") or not any(map(ctypes.util.find_library, ("openblas", "blas"))):
        sys.exit("Compiling PETSc needs a C compiler and a BLAS (Debian: gcc libopenblas-dev).")
    print("No prebuilt PETSc fits: compiling it, about 25 minutes on two cores.", flush=True)
    environment = Environment(folder, sys.executable)
    environment.install(*PINS, "mpich", "mpi4py", *BUILD_TOOLS)
    options = "--with-fc=0 --with-cxx=0 --with-x=0 COPTFLAGS=-O2"
    environment.install(*PINS, "--no-build-isolation", "petsc", PETSC_CONFIGURE_OPTIONS=options)
    environment.install(*PINS, *AFRESH, "petsc4py")
    return environment


def with_petsc(folder: Path) -> Environment:
    if os.environ.get("PETSC_PYTHON"):
        return borrow_petsc(folder, os.environ["PETSC_PYTHON"])
    if os.environ.get("PETSC_DIR"):
        return bind_to_petsc(folder, os.environ["PETSC_DIR"])
    if os.environ.get("PETSC_FROM_SOURCE") or not (python := python_for_prebuilt()):
        return compile_petsc(folder)
    environment = Environment(folder, python)
    environment.install(*PINS, PREBUILT)
    return environment


def all_but_petsc() -> list[declared.Requirement]:
    return [need for need in declared.requirements().values() if need.name != "petsc4py"]


def for_demo(folder: Path) -> None:
    packages = ("--editable", ".", "--editable", "plugins/tao-bound")
    Environment(folder, sys.executable).install("--only-binary", ":all:", *packages)


def for_tests(folder: Path) -> None:
    environment = with_petsc(folder)
    environment.install(*PINS, *map(str, all_but_petsc()), *TEST_TOOLS, *DEVELOPMENT_TOOLS)
    environment.install_checkout()


def for_floors(folder: Path) -> None:
    """The oldest Python and packages that we allow, but for PETSc, which would be compiled."""
    if not (python := find_python(version := declared.oldest_python())):
        sys.exit(f"The tests at the floors need Python {version}, on PATH or in pyenv.")
    floors = [need.at_floor() for need in all_but_petsc()]
    environment = Environment(folder, python)
    # Without the pins: pip must choose a pytest that takes our oldest pluggy.
    environment.install("--no-compile", "--only-binary", ":all:", *floors, "mpich", *TEST_TOOLS)
    environment.install_checkout()


PURPOSES = {"demo": for_demo, "test": for_tests, "floors": for_floors}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("purpose", choices=PURPOSES)
    parser.add_argument("folder", type=Path, help="emptied first, if it is an environment")
    arguments = parser.parse_args()
    print(f"Setting up {arguments.folder} ...", flush=True)
    try:
        PURPOSES[arguments.purpose](arguments.folder)
    except subprocess.CalledProcessError as error:
        sys.exit(f"This step failed: {shlex.join(error.cmd)}")


if __name__ == "__main__":
    main()
