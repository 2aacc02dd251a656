import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FAMILIES = {
    "tao-unconstrained": ["tao_cg", "tao_lmvm", "tao_nls", "tao_nm", "tao_ntr"],
    "tao-bound": ["tao_blmvm", "tao_bqpip", "tao_gpcg", "tao_kt", "tao_multilevel", "tao_tron"],
    "tao-mcp": ["tao_ssfls", "tao_ssils"],
}
REPORT = """
import taofw
print(taofw.methods())
bowl = lambda x: x @ x
for solve in (
    lambda: taofw.minimize(bowl, [2.0]),
    lambda: taofw.solve_qp([[1.0]], [1.0], lower=0),
    lambda: taofw.solve_mcp(lambda x: x - 1, [2.0], lower=0),
    lambda: taofw.minimize(bowl, [2.0], method="tao_kt"),
    lambda: taofw.solve_qp([[1.0]], [1.0], options="-tao_method gpcg -pc_type icc"),
):
    try:
        print(solve().success)
    except taofw.TaoError as error:
        print(error)
"""


def pip(*arguments):
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *offline], check=True)


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheels")
    pip("wheel", "--wheel-dir", folder, ROOT, *(ROOT / "plugins" / name for name in FAMILIES))
    return {path.name.split("-")[0].replace("_", "-"): path for path in folder.iterdir()}


def report(site):
    """What the packages in `site` can do beside the core's dependencies, and nothing else."""
    for installed in Path(sysconfig.get_path("purelib")).iterdir():
        if installed.name.startswith(
            ("numpy", "scipy", "attr", "pluggy", "numba", "llvm", "pyamg")
        ):
            (site / installed.name).symlink_to(installed)
    environment = {**os.environ, "PYTHONPATH": str(site)}
    command = [sys.executable, "-S", "-c", REPORT]
    run = subprocess.run(command, cwd=site.parent, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        (None, ["install tao-unconstrained", "install tao-bound", "install tao-mcp"]),
        (
            "tao-unconstrained",
            ["True", "install tao-bound", "install tao-mcp", "install tao-bound"],
        ),
        ("tao-bound", ["True", "True", "install tao-mcp", "install tao-mcp", "petsc4py"]),
        ("tao-mcp", ["install tao-unconstrained", "install tao-bound", "True"]),
    ],
)
def test_core_and_one_plugin_offer_just_that_family(wheels, tmp_path, family, expected):
    for name in filter(None, ["taofw", family]):
        with zipfile.ZipFile(wheels[name]) as wheel:
            assert f"{name.replace('-', '_')}/py.typed" in wheel.namelist()
            wheel.extractall(tmp_path / "site")
    methods, *outcomes = report(tmp_path / "site")
    assert methods == str(FAMILIES.get(family, []))
    for outcome, words in zip(outcomes, expected, strict=False):
        assert words in outcome


def test_install_from_a_git_url(tmp_path):
    clone, junk = tmp_path / "clone", shutil.ignore_patterns("__pycache__")
    for folder in ("taofw", "plugins"):
        shutil.copytree(ROOT / folder, clone / folder, ignore=junk)
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, clone)
    git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Snapshot"]):
        subprocess.run([*git, *command], check=True)
    url = f"git+{clone.as_uri()}"
    pip("install", "--target", tmp_path / "site", url, f"{url}#subdirectory=plugins/tao-mcp")
    assert report(tmp_path / "site")[0] == str(FAMILIES["tao-mcp"])
