"""Files of many blocks: the same numbers wherever a block ends, in little memory."""

import gzip
import io
import os
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from taofw import InputError
from taofw._cli.arguments import Request
from taofw._cli.linear import read_quadratic
from taofw._io.files import blocks, cells, text_table
from taofw._io.files.expected import Expected
from taofw._io.files.readers import read_matrix, read_vector

pytestmark = pytest.mark.usefixtures("program")

X = np.random.default_rng(0).normal(size=900).round(5)
WORDS = [str(value) for value in X]
MARKET = "%%MatrixMarket matrix "
FORMS = {
    "column": "\n".join(WORDS),
    "Windows": "Größe\r\n" + "\r\n".join(WORDS) + "\r\n\x1a",
    "remarks": "".join(f"{word} # é\n\n% note\n" for word in WORDS),
    "decimal commas": ";\n".join(WORDS).replace(".", ",") + ";\n",
    "labels": "name,c\n" + "".join(f"x.{i},{word}\n" for i, word in enumerate(WORDS)),
    "R": '"";"c"\n' + "".join(f'"a;{i}";{w.replace(".", ",")}\n' for i, w in enumerate(WORDS)),
    "row": " ".join(WORDS) + " # " + "a long remark " * 400 + "\n\n",
    "row with commas": "[" + " , ".join(WORDS) + "]",
    "row with decimal commas": ";".join(WORDS).replace(".", ","),
    "quoted row": ",".join(f'"{word.replace(".", ",")}"' for word in WORDS),
    "labelled row": f",{','.join(map(str, range(900)))}\n0,{','.join(WORDS)}\n",
    "array": f"{MARKET}array real general\n900 1\n" + "\n".join(WORDS),
    "coordinate": f"{MARKET}coordinate real general\n900 1 900\n"
    + "".join(f"{i + 1} 1 {word}{'D0' * (i > 800)}\n" for i, word in enumerate(WORDS)),
}


def saved(content, name="f"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name)


def peak_of(routine):
    tracemalloc.start()
    try:
        routine()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", FORMS)
def test_it_does_not_matter_where_blocks_end(form, monkeypatch):
    for chunk, encoding in zip(range(1101, 1110), ["utf-8", "utf-8", "utf-16"] * 3, strict=True):
        monkeypatch.setattr(blocks, "CHUNK", chunk)
        assert (read_vector(saved(FORMS[form].encode(encoding)), Expected(900)) == X).all()


def test_rows_that_are_longer_than_a_block(monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK", 1101)
    A = np.random.default_rng(1).normal(size=(120, 120))
    rows = [f"x{i}," + ",".join(map(str, row)) + "\n" for i, row in enumerate(A)]
    assert (read_matrix(saved("".join(rows))) == A).all()
    rows[70] = rows[70].replace("\n", ",1\n")
    with pytest.raises(InputError, match="line 71: has 121 numbers"):
        read_matrix(saved("".join(rows)))


@pytest.mark.parametrize(
    ("word", "message"),
    [("x", "'x' is not"), ("nan", "is nan"), ("1 2", "has 2"), ("\0", "control"), ("1,5", "comma")],
)
def test_a_late_fault_has_its_line(word, message, monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK", 1101)
    text = "\r\n".join(["c", *WORDS * 2, word, *WORDS])
    with pytest.raises(InputError, match=f"line 1802.*{message}"):
        read_vector(saved(text), Expected(2701))


@pytest.mark.parametrize("form", sorted(FORMS.keys() - {"quoted row"}))
def test_the_usual_forms_are_not_converted_cell_by_cell(form, monkeypatch):
    monkeypatch.delattr(cells.Numbers, "carefully")
    assert (read_vector(saved(FORMS[form]), Expected(900)) == X).all()


def test_reading_takes_little_more_memory_than_the_numbers():
    path = saved("-1.234567890123456789e-01\n" * 500_000)
    assert peak_of(lambda: read_vector(path, Expected(500_000))) < 8 * 500_000 + 5e6


def test_a_wrong_shape_is_refused_before_a_number_is_kept(monkeypatch):
    monkeypatch.setattr(text_table, "_ALWAYS_COUNTED", 1 << 20)
    count, stream = 2_000_000, io.BytesIO()
    np.save(stream, np.zeros(count))
    column = b"1.234567\n" * count
    large = [column, column.replace(b"\n", b","), gzip.compress(column, 1), stream.getvalue()]
    large.append(f"{MARKET}array real general\n{count} 1\n".encode() + column)
    square = saved((b"1.5 " * 1400 + b"\n") * 1400, "square")
    small, short = saved("2 0\n0 2\n", "small"), saved("1 2", "short")

    def refuse(matrix, vector, message):
        with pytest.raises(InputError, match=message):
            read_quadratic(Request(command="qp", matrix=matrix, vector=vector))

    assert peak_of(lambda: refuse(square, short, "needs 1400")) < 8e6
    for content in large:
        path = saved(content)
        assert peak_of(lambda path=path: refuse(small, path, "needs 2")) < 8e6
        assert peak_of(lambda path=path: refuse(path, short, "must be square")) < 8e6


def test_a_pipe_is_read_like_a_file():
    x, array, archive = np.arange(50_000.0), io.BytesIO(), io.BytesIO()
    np.save(array, x), np.savez(archive, x)
    text = "\n".join(map(str, x)).encode()
    os.mkfifo("pipe")
    for content in (text, gzip.compress(text, 1), array.getvalue(), archive.getvalue()):
        writer = threading.Thread(target=saved, args=(content, "pipe"), daemon=True)
        writer.start()
        assert (read_vector(Path("pipe"), Expected(x.size)) == x).all()
        writer.join()
