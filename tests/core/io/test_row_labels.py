"""Tables with row labels, as pandas and R write them, give the numbers of the plain file."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from taofw import InputError
from taofw._io.files.expected import Expected
from taofw._io.files.readers import read_matrix, read_vector

pytestmark = pytest.mark.usefixtures("program")

A = np.array([[4, -1, 0], [-1, 2.5, -0.001], [0, -0.001, 3]])
C = [1.5, -2, 0.001]
NAMES = [
    ["x1", "x2", "x3"],
    ["left end", "mid, 2", "node 3"],
    ["2024-01-31", "2024-02-29", "2024-03-31"],
    ["a", "7", "inf"],
    ["10", "30", "20"],
    ["0", "1", "2"],
]


def read(text, size=None):
    Path("f").write_text(text)
    found = read_vector(Path("f"), Expected(size, "A")) if size else read_matrix(Path("f"))
    return found.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "name,c\nx1,1.5\nx2,-2\nx3,0.001\n",
        '"";"load"\n"top";1,5\n"mid";-2\n"low";0,001\n',
        "x1,1.5\nx2,-2\nx3,0.001\n",
        "Case 1\nname,c\nx1,1.5\nx2,-2\nx3,0.001\n",
        "name\tc\nleft end\t1,5\nx[1,2]\t-2\nnode 3\t0,001\n",
        "name;c\nleft end;1,5\na,b;-2\nnode 3;0,001\n",
        ",0\nx1,1.5\nx2,-2.0\nx3,0.001\n",
        ",name,c\n0,a,1.5\n1,b,-2.0\n2,c,0.001\n",
        "part,node,c\ntop,a,1.5\ntop,b,-2.0\nlow,a,0.001\n",
        ",,c\n1,1,1.5\n1,2,-2.0\n2,1,0.001\n",
        '"","name","c"\n"1","a",1.5\n"2","b",-2\n"3","c",0.001\n',
        '"x"\n"item #1" 1.5\n"50 % of b" -2\n"c" 0.001\n',
        '"10" 1.5\n"20" -2\n"40" 0.001\n',
        "x\n1 1.5\n2 -2\n3 0.001\n",
        "       0\n0  1.500\n1 -2.000\n2  0.001\n",
        "i,c\n1,1.5\n2,-2\n3,0.001\n",
        ",a,b,c\nload,1.5,-2,0.001\n",
        ",0,1,2\n0,1.5,-2,0.001\n",
        ",,\n,name,c\n,a,1.5\n,b,-2\n,c,0.001\n",
        "|    | c |\n|:--|--:|\n| a | 1.5 |\n| b | -2 |\n| c | 0.001 |\n",
    ],
)
def test_a_vector_with_labels(text):
    assert read(text, 3) == C


@pytest.mark.parametrize("names", NAMES, ids=lambda names: names[0])
def test_every_dialect_of_pandas_and_r(names):
    dialects = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", ".")]
    for (gap, mark), by_r, corner in itertools.product(dialects, (True, False), ([""], [])):
        if not by_r and (gap == " " or not corner):
            continue

        def quoted(name, gap=gap, by_r=by_r):
            return f'"{name}"' if by_r or gap in name else name

        for header, table in ((["c"], np.c_[C]), (names, A), (["0", "1", "2"], A)):
            rows = [[*map(quoted, corner + header)]]
            for name, row in zip(names, table, strict=True):
                rows.append([quoted(name), *(f"{value:g}".replace(".", mark) for value in row)])
            text = "".join(gap.join(row) + "\n" for row in rows)
            size = 3 if table is not A else None
            if mark == "," and gap == "\t":
                text = text.replace("0,001", "0,0010")
            assert read(text, size) == table.squeeze().tolist(), text


@pytest.mark.parametrize(
    "text",
    [
        "name,a,b\na,4,-1\nb,-1,3\n",
        "a 4 -1\nb -1 3\n",
        "node,10,20\n10,4,-1\n20,-1,3\n",
        "name,0,1\na,4,-1\nb,-1,3\n",
        "   0  1\n0  4 -1\n1 -1  3\n",
        "Case 1\n4 -1\n-1 3\n",
    ],
)
def test_a_matrix_with_labels(text):
    assert read(text) == [[4, -1], [-1, 3]]


def test_labels_before_whole_numbers_are_no_decimals():
    assert read("x1,5\nx2,7\n", 2) == read("name,c\nnode 1,5\nnode 2,7\n", 2) == [5, 7]
    assert read("name,c\nx1,5\n", 1) == read(",c\n0,5\n", 1) == [5]


@pytest.mark.parametrize(
    ("text", "size", "message"),
    [
        ("node,c\n10,1.5\n20,-2\n30,1\n", 3, "10, 20, 30, could be row labels or data"),
        ("1 1.5\n2 -2\n3 1\n", 3, "could be row labels or data"),
        ("a,b\n1.5,2\nNA,3\n2.5,4\n", 3, "could be row labels or data"),
        ("a,b,c\n4,n/a,0\n-1,2,0\n0,0,1\n", None, "line 2, '4,n/a,0', was taken for a title"),
        ("7 4 -1\n9 -1 3\n", None, "could be row labels or data"),
        ("Load vector\n1,5\n2,5\n3,5\n", 3, "two columns or has a decimal comma"),
        ("node 1,5\nnode 2,7\n", 2, "may end the label or mark decimals"),
        ("- 1.5\n- 2\n", 2, "-, -, could be row labels or data"),
        (",c\n0,1.5\n", 2, "holds 1 numbers.* was taken for labels"),
        (",a,b\n0,1,2\n1,3,4\n2,5,6\n", None, "3 x 2 numbers, but the matrix must be square"),
        ("name,0\na,1.5\nb,2\n", 2, "if line 1 is a header"),
        ("0,1\n4,-1\n-1,3\n", None, "if line 1 is a header"),
        ("name,c\na,1\nb,\nc,3\n", 3, "line 3: a cell is empty"),
        ("name,c\na,1\nb,NA\nc,3\n", 3, "line 3: 'NA' is not a number"),
        ("name,c\na,1\nb,2,5\nc,3\n", 3, "line 3: has 2 numbers"),
        ("name,u,v\na,1,2\nb,3,4\n", 2, "one row or one column"),
        (",a,b\nb,-1,3\na,4,-1\n", None, "line 1: names the columns in another order"),
    ],
)
def test_what_is_in_doubt_is_named(text, size, message):
    with pytest.raises(InputError, match=f"^f[,:].*({message})"):
        read(text, size)
