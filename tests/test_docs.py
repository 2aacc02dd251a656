import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import taofw
import taofw.plugin
import taofw.testing

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "HOME": str(folder)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_blocks_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    run([sys.executable, "page.py"], tmp_path)


@pytest.mark.parametrize("page", pages_with("sh"))
def test_shell_blocks_run(page, tmp_path):
    """Blocks that install or build are marked `console`; the packaging tests cover those."""
    for folder in ("examples", "benchmarks"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    run(["bash", "-euc", "\n".join(blocks(page, "sh"))], tmp_path)


def test_the_tutorial_shows_what_it_prints(tmp_path):
    """But for the numbers, whose last digits and counts vary with the libraries."""
    page = ROOT / "docs/tutorial.md"
    code, shown = blocks(page, "python"), blocks(page, "text")
    (tmp_path / "page.py").write_text("\n".join(code))
    printed = run([sys.executable, "page.py"], tmp_path)
    words = [re.findall(r"[A-Za-z_]{3,}", text) for text in (printed, "".join(shown))]
    assert words[0] == words[1], "run: make docs"
    (tmp_path / "film.py").write_text(code[-1])
    assert taofw.testing.run_mpi(2, str(tmp_path / "film.py")) == shown[-1]


def test_options_page_is_current(tmp_path):
    generated = run([sys.executable, ROOT / "tools/options_page.py"], tmp_path)
    assert (ROOT / "docs/options.md").read_text() == generated, "run: make docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_options_exist(page):
    text = page.read_text()
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((\S+?)\)", text)):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
    known = (ROOT / "docs/options.md").read_text()
    for option in re.findall(r"(?<![\w-])-tao_[a-z0-9_]+", text):
        assert option in known or option.startswith("-tao_spg"), option


def test_every_public_name_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    names = [*taofw.__all__, *taofw.plugin.__all__, *taofw.Reason.__members__]
    assert [name for name in names if not re.search(rf"\b{name}\b", manual)] == []
