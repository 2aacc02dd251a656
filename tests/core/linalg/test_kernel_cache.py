"""The kernel cache may fail in any way, at the cost of compiling again."""

import importlib.util
import io
import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from taofw._linalg.kernels import compiled


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives a kernel as a new process would find it, with its cache in `tmp_path / "cache"`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "doubling", module)
    spec.loader.exec_module(module)
    return lambda: compiled.kernel(module.double)


def is_cached(kernel):
    assert kernel(1.5) == 3
    return bool(kernel.stats.cache_hits)


def flipped(data):
    middle = len(data) // 4
    return data[:middle] + bytes(255 - byte for byte in data[middle:][:40]) + data[middle + 40 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], flipped])
def test_a_damaged_cache_is_mended(load, tmp_path, suffix, damage):
    assert not is_cached(load())
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert not is_cached(load())
    assert is_cached(load())


def test_code_that_is_filed_under_other_types_is_not_used(load, tmp_path):
    assert (load()(1), load()(1.5)) == (2, 3)
    shutil.copy(*sorted(tmp_path.rglob("*.nbc")))
    assert not is_cached(load())


def test_a_cache_that_cannot_be_written(load, tmp_path):
    kernel = load()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").write_text("in the way")
    assert not is_cached(kernel)


@pytest.mark.parametrize(("terminal", "rank", "lines"), [(True, 0, 1), (True, 1, 0), (False, 0, 0)])
def test_one_line_on_a_terminal_says_why_it_waits(load, monkeypatch, terminal, rank, lines):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(compiled, "world_rank", lambda: rank)
    compiled._announce_compiling.cache_clear()
    load()(1), load()(1.5)
    compiled._announce_compiling.cache_clear()
    assert is_cached(load())
    assert stream.getvalue().count("compiling kernels") == stream.getvalue().count("\n") == lines


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows the launcher's terminal")
def test_one_rank_speaks_on_the_launchers_terminal():
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    script = f"from {compiled.__name__} import kernel; kernel(lambda x: x)(1)"
    screen, terminal = pty.openpty()
    command = [launcher, "-n", "2", sys.executable, "-c", script]
    subprocess.run(command, stdin=subprocess.DEVNULL, stderr=terminal, check=True, timeout=60)
    os.write(terminal, b"end")
    shown = b""
    while not shown.endswith(b"end"):
        shown += os.read(screen, 4096)
    os.close(terminal), os.close(screen)
    assert shown.count(b"compiling kernels") == 1
