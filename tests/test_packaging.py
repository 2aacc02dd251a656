"""The packages as a user gets them: built, installed outside the checkout, with nothing extra."""

import functools
import importlib.metadata
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from taofw._plugins.registry import FAMILIES

ROOT = Path(__file__).parents[1]
declared = SimpleNamespace(**runpy.run_path(str(ROOT / "tools/declared.py")))
FOLDERS = {declared.pyproject(f)["project"]["name"]: f for f in declared.OURS + declared.EXAMPLES}
PLUGINS = [folder.name for folder in declared.OURS[1:]]

# For each plugin, a problem of its class whose solution is x = 1.
PROBLEMS = {
    "tao-unconstrained": "minimize(lambda x: (x - 1) @ (x - 1), [2.0])",
    "tao-bound": "solve_qp([[1.0]], [1.0], lower=1)",
    "tao-mcp": "solve_mcp(lambda x: x - 1, [2.0], lower=0)",
    "tao-least-squares": "least_squares(lambda x: x - [0.0, 2.0], [3.0])",
    "tao-constrained": "minimize(lambda x: x @ x, [2.0], constraints=[AT_LEAST_ONE])",
}
KT = "minimize(lambda x: x @ x, [2.0], method='tao_kt')"
ICC = "solve_qp([[1.0]], [1.0], options='-tao_method gpcg -pc_type icc')"
YAML = "solve_qp([[1.0]], [1.0], options={'options_string_yaml': 'tao: {max_its: 5}'})"
OUTCOMES = """
import json, sys, taofw
AT_LEAST_ONE = {"type": "ineq", "fun": lambda x: x - 1}

def outcome(call):
    try:
        result = eval(f"taofw.{call}")
    except taofw.TaoError as error:
        return str(error)
    return [result.success, result.x[0]] if isinstance(result, taofw.Result) else None

print(json.dumps({"methods": taofw.methods(), **{call: outcome(call) for call in sys.argv[1:]}}))
"""


def pip(*arguments):
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *offline], check=True)


def snapshot(clone):
    """The URL of a git repository with the core and the plugins as they are now."""
    for folder in ("taofw", "plugins"):
        shutil.copytree(ROOT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / file, clone)
    git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Snapshot"]):
        subprocess.run([*git, *command], check=True)
    return f"git+{clone.as_uri()}"


def link_dependencies(distribution, site):
    """Link into `site` what pip would bring with `distribution`, from this environment."""
    for need in map(Requirement, distribution.requires or []):
        if need.name == "taofw" or (need.marker and not need.marker.evaluate({"extra": ""})):
            continue
        found = importlib.metadata.distribution(need.name)
        assert need.specifier.contains(found.version, prereleases=True), need
        for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (site / top).is_symlink():
                (site / top).symlink_to(found.locate_file(top))
        link_dependencies(found, site)


def distribution_in(site, name):
    (distribution,) = importlib.metadata.distributions(name=name, path=[str(site)])
    return distribution


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Gives the folder that holds one package, from a "wheel" or from "git", and its needs."""
    home = tmp_path_factory.mktemp("packages")
    url = snapshot(home / "clone")

    @functools.cache
    def install(name, source):
        site = home / source / name
        if source == "wheel":
            build = ["-m", "hatchling", "build", "--target", "wheel", "--directory", home / name]
            subprocess.run([sys.executable, *build], cwd=FOLDERS[name], check=True)
            (origin,) = (home / name).iterdir()
        else:
            origin = url if name == "taofw" else f"{url}#subdirectory=plugins/{name}"
        pip("install", "--no-compile", "--target", site, origin)
        link_dependencies(distribution_in(site, name), site)
        return site

    return install


def python(sites, *arguments):
    """What Python prints when it can import from `sites` and the standard library alone."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sites))}
    command = [sys.executable, "-S", *map(str, arguments)]
    done = subprocess.run(
        command, cwd=sites[0].parent, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def outcomes(sites, *calls):
    """For each call: the message of its error, or its success and x."""
    return json.loads(python(sites, "-c", OUTCOMES, *calls).splitlines()[-1])


def advises(outcome, plugin):
    return re.search(rf"install (tao-[a-z-]+ or )*{plugin}\b", str(outcome))


def test_the_core_alone_names_what_to_install(installed):
    seen = outcomes([installed("taofw", "wheel")], YAML, *(PROBLEMS[name] for name in PLUGINS))
    assert seen["methods"] == []
    for plugin in PLUGINS:
        assert advises(seen[PROBLEMS[plugin]], plugin), seen
    assert "pip install pyyaml" in seen[YAML]


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_plugin_alone_beside_the_core_solves_its_class(installed, plugin, source):
    by_name = [f"Solver({method!r})" for method in FAMILIES[plugin]]
    sites = [installed("taofw", source), installed(plugin, source)]
    seen = outcomes(sites, PROBLEMS[plugin], *by_name)
    assert seen[PROBLEMS[plugin]] == [True, pytest.approx(1, abs=1e-5)]
    # The core's advice on what to install lists each of the plugin's methods, and no other.
    assert {name.removeprefix("tao_") for name in seen["methods"]} <= set(FAMILIES[plugin])
    assert [seen[call] for call in by_name] == [None] * len(by_name)


@pytest.mark.parametrize(
    ("plugin", "solves", "lacks"),
    [
        ("tao-unconstrained", [], ["tao-bound", "tao-mcp"]),
        ("tao-bound", ["tao-unconstrained"], ["tao-mcp"]),
        ("tao-mcp", [], ["tao-unconstrained", "tao-bound"]),
    ],
)
def test_a_plugin_alone_on_the_classes_of_others(installed, plugin, solves, lacks):
    sites = [installed("taofw", "wheel"), installed(plugin, "wheel")]
    seen = outcomes(sites, KT, ICC, *(PROBLEMS[other] for other in solves + lacks))
    for other in solves:
        assert seen[PROBLEMS[other]] == [True, pytest.approx(1, abs=1e-5)]
    for other in lacks:
        assert advises(seen[PROBLEMS[other]], other), seen
    assert advises(seen[KT], "tao-mcp" if plugin == "tao-bound" else "tao-bound"), seen
    assert plugin != "tao-bound" or "petsc4py" in seen[ICC]


@pytest.mark.parametrize("name", [name for name in FOLDERS if name != "taofw"])
def test_the_example_in_a_readme_needs_only_that_package(installed, name):
    readme = (FOLDERS[name] / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"^```python\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)[0]
    assert "assert " in example
    python([installed("taofw", "wheel"), installed(name, "wheel")], "-c", example)


def test_the_command_is_installed(installed):
    sites = [installed("taofw", "git"), installed("tao-mcp", "git")]
    assert "tao_ssils" in python(sites, sites[0] / "bin/taofw", "list")


@pytest.mark.parametrize("name", FOLDERS)
def test_a_wheel_has_the_licence_and_describes_itself(installed, name):
    site = installed(name, "wheel")
    distribution = distribution_in(site, name)
    metadata, core = distribution.metadata, declared.pyproject(ROOT)["project"]
    assert metadata["License-Expression"] == "BSD-2-Clause"
    assert distribution.read_text("licenses/LICENSE") == (ROOT / "LICENSE").read_text()
    assert metadata["Keywords"] and metadata["Description"].startswith(f"# {name}\n")
    assert metadata["Requires-Python"] == core["requires-python"]
    pythons = [text for text in metadata.get_all("Classifier") if "Python :: 3." in text]
    assert pythons == [text for text in core["classifiers"] if "Python :: 3." in text]
    assert pythons[0].endswith(f" {declared.oldest_python()}")
    if FOLDERS[name] in declared.OURS:
        assert (site / name.replace("-", "_") / "py.typed").exists()


def test_each_requirement_has_one_floor_and_a_pin_above_it():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [Requirement(line) for line in lines if line and not line.startswith("#")]
    for name, need in declared.requirements().items():
        same = [n for f in FOLDERS.values() for n in declared.requirements_of(f) if n.name == name]
        assert {other.floor for other in same} == {need.floor}, name
        for version in ("3.11", "3.13"):
            (pin,) = (
                pin
                for pin in pins
                if pin.name.lower() == name
                and (not pin.marker or pin.marker.evaluate({"python_version": version}))
            )
            assert str(pin.specifier).removeprefix("==") in Requirement(str(need)).specifier


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("linux", "aarch64", True),
        ("linux", "ppc64le", False),
        ("darwin", "arm64", True),
        ("darwin", "x86_64", True),
        ("win32", "AMD64", True),
        ("win32", "ARM64", False),
        ("freebsd14", "amd64", False),
    ],
)
def test_feral_is_required_only_where_it_has_a_wheel(installed, system, machine, has_wheel):
    needs = map(Requirement, distribution_in(installed("taofw", "wheel"), "taofw").requires)
    (feral,) = (need for need in needs if need.name == "feral-solver")
    assert feral.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == has_wheel


def set_up(purpose, folder, **variables):
    command = [sys.executable, ROOT / "tools/environment.py", purpose, folder]
    environment = {**os.environ, "PETSC_PYTHON": "", **variables}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    return done.stderr


@pytest.mark.parametrize(
    ("minor", "message"),
    [(None, "holds no PETSc"), (9, "holds PETSc 3.9; taofw needs"), (99, "must be on PATH")],
)
def test_an_unusable_petsc_dir_is_refused_before_any_work(tmp_path, minor, message):
    if minor:
        (tmp_path / "include").mkdir()
        header = f"#define PETSC_VERSION_MAJOR 3\n#define PETSC_VERSION_MINOR {minor}\n"
        (tmp_path / "include/petscversion.h").write_text(header)
    variables = {"PETSC_DIR": str(tmp_path), "MPICC": str(tmp_path / "mpicc")}
    assert message in set_up("test", tmp_path / "venv", **variables)
    assert not (tmp_path / "venv").exists()


def test_setting_up_does_not_empty_a_folder_of_other_files(tmp_path):
    (tmp_path / "thesis.tex").write_text("kept")
    assert "not a virtual environment" in set_up("demo", tmp_path)
    assert (tmp_path / "thesis.tex").read_text() == "kept"
