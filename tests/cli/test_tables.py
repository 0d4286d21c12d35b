import pytest

from keldysh_jax.cli.data_tables import read_table
from keldysh_jax.errors import InputError

EXPECTED = [[-1.5, 0.125], [0.0, 0.3], [2.0, 0.001]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "t.csv", columns=(2, 3)).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,0.125\n0,0.3\n2,1e-3",
        "2, 1e-3\n0, .3\n−1.5, 0.125\n",
        "0 0.3\n  -1.5   0.125  # a comment\n2\t1.0D-03\n",
        "sep=;\r\nnu;A\r\n-1,5;0,125\r\n;\r\n0;0,3\r\n2;1,0E-03\r\n",
        "-1,5\t0,125\n0\t0,3\n2\t0,001\n",
        "-1,5 0,125\n0 0,3\n2 0,001\n",
        '"nu","A"\n"-1,5","0,125"\n0,"0,3"\n2,"0,001"\n',
        "Run 5, 2024\n\n% c\nnu,A\n-1.5,0.125\n\n0,0.3\n2,1e-3\nEnd of data\n",
        "T,0.1,\nnu,A,\n-1.5,0.125,\n0,0.3,\n2,1e-3,\n",
        ",nu,A\n0,-1.5,0.125\n1,0,0.3\n2,2,1e-3\n",
        "A(ν),ν [meV]\n0.125,-1.5\n0.3,0\n1e-3,2\n",
        "| nu | A |\n|---|---|\n| -1.5 | 0.125 |\n| 0 | 0.3 |\n| 2 | 1e-3 |\n",
    ],
)
def test_layouts(read, text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman"])
def test_encodings(read, encoding):
    assert read("E (µeV)\tA\r-1.5\t0.125\r0\t0.3\r2\t1e-3\r", encoding) == EXPECTED


def test_errors_stay_with_their_rows(read):
    assert read("1 2 0.1\n-1 3 0.2\n") == [[-1, 3, 0.2], [1, 2, 0.1]]


def test_a_step_keeps_its_sides(read):
    assert read("2 0\n1 0\n1 5\n0 5\n") == [[0, 5], [1, 5], [1, 0], [2, 0]]


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "fewer than two rows"),
        ("nu,A\n1,2\n", "fewer than two rows"),
        ("0,1\n1,nan\n2,3\n", "line 2: 'nan' is not finite"),
        ("nu,A\n1.O,1\n2,2\n3,3\n", "line 2: '1.O' is not a number"),
        ("nu,A\nn/a,1\n2,2\n3,3\n", "line 2: 'n/a' is not a number"),
        ("nu,A\n#DIV/0!,1\n2,2\n3,3\n", "line 2: '#DIV/0!' is not a number"),
        ("1,1\n2,2\n3,oops\n", "line 3: 'oops' is not a number"),
        ("1,1,a\n2,2,b\n", "line 1: 'a' is not a number"),
        ("1;1\n2,2\n3,3\n", "line 1: '1;1' is not a number"),
        ("1,\n2,2\n3,3\n", "line 1: expected 2 numbers, as on line 2, but found 1"),
        ("1,5,2,5\n2,5,3,5\n", "found 4.*decimal commas"),
        ("1\n2\n", "expected 2 to 3 columns, but found 1"),
        ("1,5;2\n2.5;3\n", "line 2: .*mix commas and points"),
        ("1,500;2\n2,500;3\n", "line 1: '1,500' is ambiguous: write 1.500 or 1500"),
        ("0,1\n-1.5,2\n0.5,3\n1.5,4\n", "line 1: this could be a header"),
        ("nu,A\n1,0,25\n2,0,5\n", "line 1: 2 names for 3 columns"),
        ("x,nu\n1,2\n2,3\n", "line 1: the order of the columns"),
        ("PK\x03\x04", "not plain text"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message) as error:
        read(text)
    assert "\n" not in str(error.value)
