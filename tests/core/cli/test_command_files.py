"""Files as people save them give the numbers of clean ones, and wrong files one clear line."""

import gzip
import io
import os
import struct
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from taofw import InputError
from taofw._io.files import expected
from taofw._io.files.expected import Expected
from taofw._io.files.output import replacing, write_vector
from taofw._io.files.readers import read_matrix, read_vector

pytestmark = pytest.mark.usefixtures("program")

A = np.array([[4, -1, 0], [-1, 2.5, -0.001], [0, -0.001, 3]])
C = [1.5, -2, 0.001]
GENERAL = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = GENERAL.replace("general", "symmetric")
TRIANGLE = "3 3 5\n1 1 4\n2 1 -1\n2 2 2.5\n3 2 -1e-3\n3 3 3\n"


def saved(content, name="f"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name)


def vector(content, size=3, infinite=False):
    return read_vector(saved(content), Expected(size, "A.mtx", infinite)).tolist()


def matrix(content):
    return scipy.sparse.coo_array(read_matrix(saved(content))).toarray()


def written_by(write, *values, **named):
    stream = io.BytesIO()
    write(stream, *values, **named)
    return stream.getvalue()


def petsc_file(array):
    from taofw._linalg.petsc.runtime import require_petsc

    PETSc = require_petsc()
    comm = PETSc.COMM_SELF
    viewer = PETSc.Viewer().createBinary("made.bin", "w", comm)
    if scipy.sparse.issparse(array):
        rows = array.indptr, array.indices, array.data
        PETSc.Mat().createAIJ(array.shape, csr=rows, comm=comm).view(viewer)
    elif array.ndim == 2:
        viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
        dense = PETSc.Mat().createDense(array.shape, array=np.asfortranarray(array), comm=comm)
        dense.assemble()
        dense.view(viewer)
    else:
        PETSc.Vec().createWithArray(array, comm=comm).view(viewer)
    viewer.destroy()
    return Path("made.bin").read_bytes()


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-2\n0.001",
        "1.5 -2\t1e-3\n",
        "1.5, -2, 1D-3,\n",
        "+1.5d0\n\u22122.\n1.0-003\n",
        "Loads of 2024\n\nc\n1.5\n\n-2 # why\n% note\n.001\n\n",
        "c1;c2;c3\n1,5;-2;1,0E-3\n",
        "sep=;\n1,5;\n-2;\n0,001;\n;\n",
        "1,5\n-2\n0,001\n",
        "1,5\t-2,0\t0,001\n",
        '"1,5","-2","0,001"\n',
        ",,\n,1.5,\n,-2,\n,0.001,\n",
        ",0\n0,1.5\n1,-2.0\n2,0.001\n",
        '"","x"\n"1",1.5\n"2",-2\n"3",0.001\n',
        "[1.5, -2, 0.001]\n",
        "\xa01.5\u200b\n-2\n０．００１\n",
        "%%MatrixMarket matrix array real general\n3 1\n1.5\n-2\n1D-3\n",
        GENERAL + "1 3 3\n1 3 1e-3\n1 1 1.5\n1 2 -2\n",
    ],
)
def test_vectors_in_any_spelling(text):
    assert vector(text) == C


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_and_line_end(encoding, line_end):
    def as_saved(text):
        return text.replace("\n", line_end).encode(encoding)

    assert vector(as_saved("Größe\n1.5\n-2\n0.001\n")) == C
    assert (matrix(gzip.compress(as_saved(f"{SYMMETRIC}% Größe\n{TRIANGLE}"))) == A).all()
    with pytest.raises(InputError, match="line 3"):
        vector(as_saved("1\n2\nx\n"))


@pytest.mark.parametrize("word", ["inf", "Inf", "INFINITY", "∞", "1.#INF", ".inf", "1e999"])
def test_infinity_is_for_bounds_only(word):
    assert vector(f"-{word}\n+{word}\n{word}\n", infinite=True) == [-np.inf, np.inf, np.inf]
    with pytest.raises(InputError, match=r"line 2: .* must be finite"):
        vector(f"1\n{word}\n3\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no numbers"),
        ("1\n2\n", "holds 2 numbers, but the matrix in A.mtx needs 3"),
        ("1.O\n2\n3\n", "line 1, '1.O', was taken for a title"),
        ("0\n1\n2\n3\n", "if line 1 is a header"),
        ("1\nnan\n3\n", "line 2: a value is nan"),
        ("1\n#N/A\n3\n4\n", "line 2: '#N/A' is not a number"),
        ("1\n2 %\n3\n", "line 2: '%' is not a number"),
        ("1\n2\n3\nTotal 6\n", "line 4: 'Total' is not a number"),
        ("1,,2,3\n", "line 1: a cell is empty"),
        ("1 2\n3\n", "line 2: has 1 numbers, but line 1 has 2"),
        ("1,5\n2,5\n3,5\n", "line 1: '1,5' is two columns or has a decimal comma"),
        ("1,234\n5\n6\n", "line 1: the comma in '1,234' may mark decimals or thousands"),
        ("1.234;2,5;3\n", "line 1: '1.234' has a point"),
        ("1.234,5;2;3\n", "line 1: '1.234,5' has a mark for thousands"),
        ("1 2\n3 4\n5 6\n", "one row or one column"),
        (b"1\n\x962\n3\n", "line 2: .* not UTF-8"),
        (b"1\n2\x00\n3\n" + b" " * 40, "line 2: has the control character"),
        (gzip.compress(b"1\n2\n3\n")[:-6], "damaged or cut short"),
        (written_by(np.save, np.array([1, np.nan, 2])), r"entry \[1\]: a value is nan"),
        (written_by(np.save, np.ones(3, complex)), "must be real"),
        (written_by(np.save, np.array([1, None, 2])), "Python objects"),
        (written_by(np.savez, a=C, b=C), "arrays a, b"),
        (written_by(scipy.io.savemat, {"c": C}), "MATLAB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_wrong_or_ambiguous_vectors(text, message):
    with pytest.raises(InputError, match=f"^f[,:].*{message}"):
        vector(text)


@pytest.mark.parametrize(
    "text",
    [
        SYMMETRIC + TRIANGLE,
        SYMMETRIC + "3 3 5\n1 1 4\n1 2 -1\n2 2 2.5\n3 2 -1e-3\n3 3 3",
        "My matrix\n" + SYMMETRIC.upper() + "\n" + TRIANGLE.replace("\n", "\n\n% note\n"),
        SYMMETRIC + TRIANGLE.replace("e", "D").replace(" 4", " +4.0d+0"),
        SYMMETRIC + TRIANGLE.replace(".", ","),
        SYMMETRIC + TRIANGLE.replace(".", ",").replace(" ", ";"),
        SYMMETRIC + TRIANGLE.replace(" ", ","),
        SYMMETRIC + TRIANGLE.replace("2 1 -1", "2.0 1e0 -1 % coupling"),
        SYMMETRIC.replace("real", "integer") + TRIANGLE,
        SYMMETRIC + TRIANGLE.replace("3 3 5", "3 3 6").replace("1 1 4", "1 1 1\n1 1 3"),
        "%%MatrixMarket matrix array real symmetric\n3 3\n4\n-1\n0\n2.5\n-1D-3\n3\n",
        "a;b;c\n4;-1;0\n-1;2,5;-0,001\n0;-0,001;3\n",
        ",0,1,2\n0,4,-1,0\n1,-1,2.5,-0.001\n2,0,-0.001,3\n",
    ],
)
def test_matrices_in_any_spelling(text):
    assert (matrix(text) == A).all()


def test_what_scipy_numpy_and_petsc_write_is_read_back():
    rng = np.random.default_rng(0)
    lopsided = rng.normal(size=(5, 5)) * (rng.random((5, 5)) < 0.6)
    for dense in (lopsided, lopsided + lopsided.T, lopsided - lopsided.T, 0 * lopsided):
        sparse = scipy.sparse.csr_array(dense)
        files = [written_by(scipy.io.mmwrite, form) for form in (dense, sparse)]
        files += [written_by(write, dense) for write in (np.save, np.savez, np.savetxt)]
        files += [
            written_by(scipy.sparse.save_npz, sparse.asformat(layout))
            for layout in ("csr", "csc", "coo", "dia", "bsr")
        ]
        for content in (*files, petsc_file(sparse), petsc_file(dense)):
            assert (matrix(content) == dense).all()
    assert vector(petsc_file(np.array(C))) == C
    assert vector(written_by(np.save, np.array([[1, 2, 3]], ">i2"))) == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GENERAL, "ends before"),
        (GENERAL + "3 3\n", "line 2: must give the numbers of rows, columns and entries"),
        (GENERAL + "3 2 1\n1 1 1\n", "line 2: .* must be square"),
        (GENERAL + "3 3 2\n1 1 1\n", "line 2: declares 2 entries, but 1 follow"),
        (GENERAL + "3 3 1\n1 1 1\n2 2 1\n", "line 2: declares 1 entries, but 2 follow"),
        (GENERAL + "3 3 2\n1 1 1\n% note\n4 1 1\n", "line 5: an index lies outside"),
        (GENERAL + "3 3 2\n1 1 1\n0 1 1\n", "line 4: .* counted from 1"),
        (GENERAL + "3 3 1\n1.5 1 1\n", "line 3: .* whole numbers"),
        (GENERAL + "3 3 1\n1 1 1 2\n", "line 3: must give a row, a column and a value"),
        (GENERAL + "3 3 1\n1 1 1.2.3\n", "line 3: '1.2.3' is not a number"),
        (GENERAL + "3 3 1\n1 1 1,234\n", "line 3: the comma"),
        (GENERAL + "3 3 2\n1 1 1\n\n2 2 NaN\n", "line 5: a value is nan"),
        (GENERAL + "3 3 2\n1 1 1\n2 2 1e999\n", "line 4: a value is inf"),
        (SYMMETRIC + "3 3 2\n2 1 1\n1 2 1\n", r"line 4: entry \(1, 2\) and its mirror image"),
        (GENERAL.replace("real", "complex") + "1 1 1\n1 1 1 0\n", "line 1: .*'complex'"),
        (GENERAL.replace("real", "pattern") + "1 1 1\n1 1\n", "line 1: .*'pattern'"),
    ],
)
def test_wrong_matrix_market_files(text, message):
    with pytest.raises(InputError, match=f"^f[,:].*{message}"):
        matrix(text)


def test_triplets_without_a_banner_are_no_dense_matrix():
    with pytest.raises(InputError, match="line 1: lacks a banner"):
        read_matrix(saved("2 2 2\n1 1 1\n2 2 1\n", "A.mtx"))


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written_by(np.lib.format.write_array_header_1_0, header)


def zipped(stream, name, content):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(name, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GENERAL + "3000000000 3000000000 1\n1 1 1\n", "limit is 100,000,000"),
        (GENERAL + "9 9 99999999999999999999\n1 1 1\n", "limit is 2,000,000,000"),
        (GENERAL + "90000 90000 900000000\n1 1 1\n", "but 1 follow"),
        (GENERAL.replace("coordinate", "array") + "30000 30000\n1\n", "but 1 follow"),
        (GENERAL + "90000000 90000000 1\n1 1 1\n", "needs 90000000"),
        (npy_header((30000, 30000)), "but holds 0"),
        (written_by(zipped, "a.npy", npy_header((30000, 30000))), "but holds 0"),
        (written_by(scipy.sparse.save_npz, scipy.sparse.coo_array((10**10, 10**10))), "limit"),
        (struct.pack(">4i", 1211216, 10**7, 10**7, 10**9), "cannot hold"),
        (struct.pack(">4i", 1211216, 30000, 30000, -1), "cannot hold"),
        (struct.pack(">6id", 1211216, 1, 1, 1, 1, 7, 1.0), "column index"),
        (struct.pack(">6id", 1211216, 1, 1, 1, 9, 0, 1.0), "do not add up"),
        (struct.pack(">6i2d", 1211216, 1, 1, 1, 1, 0, 1.0, 2.0), "complex"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "bytes",
)
def test_a_false_header_is_refused_without_allocating(command, content, message):
    saved(content, "A"), saved("1 2 3", "c")
    command("qp c c")  # Imports are not the header's doing.
    tracemalloc.start()
    ran = command("qp A c")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ran.is_refusal(message) and peak < 20e6


def test_unpacking_is_limited(monkeypatch):
    monkeypatch.setattr(expected, "_ALWAYS_UNPACKED", 1000)
    zeros = np.zeros((400, 400))
    for content in (gzip.compress(zeros.tobytes()), written_by(np.savez_compressed, zeros)):
        with pytest.raises(InputError, match="store it uncompressed"):
            matrix(content)


def test_damage_anywhere_gives_a_matrix_or_a_refusal():
    rng, sparse = np.random.default_rng(1), scipy.sparse.csr_array(A)
    sound = [(SYMMETRIC + TRIANGLE).encode(), written_by(np.save, A), petsc_file(sparse)]
    sound += [written_by(scipy.sparse.save_npz, sparse), b'a;b\n1,5;"2"\n3;4\n']
    refusals = 0
    for content in sound * 120:
        damaged, place = bytearray(content), rng.integers(len(content))
        damaged[place] = rng.choice([rng.integers(256), *b'\n,;" 0-'])
        try:
            found = read_matrix(saved(damaged[: place + 1] if rng.random() < 0.2 else damaged))
            assert found.shape[0] == found.shape[1] and found.dtype == np.float64
        except InputError as error:
            assert str(error).startswith("f")
            refusals += 1
    assert refusals > 300


def test_qp_meets_the_optimality_conditions(command):
    saved(SYMMETRIC + TRIANGLE, "A.mtx"), saved("1.5;-2;-9", "c.csv"), saved("inf inf 1", "u.txt")
    ran = command("qp A.mtx c.csv --lower 0 --upper u.txt --output x.npy --json")
    assert ran.status == 0 and np.load("x.npy") == pytest.approx([0, 2.001 / 2.5, 1])
    assert command("qp A.mtx c.csv --lower -inf --x0 -1e0 --output x.npy").status == 0
    assert np.load("x.npy") == pytest.approx(np.linalg.solve(A, [-1.5, 2, 9]))
    assert command("qp A.mtx c.csv --x0 x.npy --output x.npy --tol 1e-6 --json").json["nit"] == 0
    assert command("qp A.mtx c.csv --lower 2 --upper u.txt").is_refusal("exceeds the upper")
    assert command("qp A.mtx c.csv --lower 1,5").is_refusal("--lower", "neither")
    assert command("qp A.mtx c.csv --output c.csv").is_refusal("uses that file already")
    assert command("qp A.mtx c.csv --size 3").is_refusal("--size is no argument")


@pytest.mark.parametrize("text", ["2 1\n-1 3\n", GENERAL + "2 2 4\n1 1 2\n1 2 1\n2 1 -1\n2 2 3\n"])
def test_lcp_takes_an_unsymmetric_matrix_and_x_at_least_zero(command, text):
    saved(text, "M"), saved("-4 5", "q")
    assert command("lcp M q --output x.csv").status == 0
    assert np.loadtxt("x.csv") == pytest.approx([2, 0], abs=1e-7)
    assert command("lcp M q --lower -inf --output x.csv").status == 0
    assert np.loadtxt("x.csv") == pytest.approx([17 / 7, -6 / 7])
    assert command("qp M q").is_refusal("symmetric")


@pytest.mark.parametrize("name", ["x.npy", "x.txt", "x.CSV", "x.mtx"])
def test_written_vectors_keep_every_digit(name):
    x = np.random.default_rng(2).normal(size=7) * np.logspace(-300, 300, 7)
    write_vector(Path(name), x)
    assert (read_vector(Path(name), Expected(7)) == x).all()


def test_a_file_is_replaced_only_by_a_complete_one():
    saved("old", "real").chmod(0o640)
    Path("link").symlink_to("real")
    with pytest.raises(InputError, match="No space"), replacing(Path("link")) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert Path("real").read_text() == "old" and sorted(os.listdir()) == ["home", "link", "real"]
    with replacing(Path("link")) as file:
        file.write(b"new")
    assert Path("link").is_symlink() and Path("real").read_text() == "new"
    assert Path("real").stat().st_mode & 0o777 == 0o640
