import numpy as np
import pytest

from keldysh_jax.cli.tables.data_tables import read_hybridisation, read_spectrum
from keldysh_jax.errors import InputError

EXPECTED = [[-1.5, 0.125], [0.0, 0.3], [2.0, 0.001]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", columns=None):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_spectrum(tmp_path / "t.csv", columns).tolist()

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
        "# dI/dV  Bias (V)\n0.125 -1.5\n0.3 0\n1e-3 2\n",
        "# spectrum again\n-1.5 0.125\n0 0.3\n2 1e-3\n",
        "X (m)\t1e-9\t2e-9\n[DATA]\nV\tdI/dV\n-1.5\t0.125\n0\t0.3\n2\t1e-3\n",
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
        ("1," * 3_000_000 + "\n1,2\n", "line 1: more than 1000 columns"),
        ("PK\x03\x04", "not plain text"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message) as error:
        read(text)
    assert "\n" not in str(error.value)


MEASURED = "2\t7\t1e-3\n0\t8\t0.3\n-1.5\t9\t0.125\n"


@pytest.mark.parametrize(
    "header, listed",
    [
        ("Gain\t9\n\n[DATA]\nBias (V)\tI (A)\tdI/dV (S)", "2 'I (A)', 3 'dI/dV (S)'"),
        ("# V I dI/dV", "1 'V', 2 'I', 3 'dI/dV'"),
        ("% bias [mV] current [nA] lock-in [nS]", "2 'current [nA]', 3 'lock-in [nS]'"),
        ("Bias\tCurrent\tdI/dV\nV\tA\tS", "2 'Current'"),
        ("Spannung\tStrom\tLeitwert", "3 'Leitwert'"),
        ("nu\tforward\tbackward", "3 'backward'"),
        ("# omega  Re G  Im G", "3 'Im G'"),
    ],
)
def test_a_header_that_contradicts_the_reading_lists_the_columns(read, header, listed):
    with pytest.raises(InputError, match="choose with columns") as error:
        read(f"{header}\n{MEASURED}")
    assert listed in str(error.value)
    assert read(f"{header}\n{MEASURED}", columns=[1, 3]) == EXPECTED


@pytest.mark.parametrize(
    "header", ["x\ty\tdy", "E\tG\tG_err", "c1\tc2\tc3", "# energy in meV", "Sample three again"]
)
def test_a_header_or_title_that_does_not_is_passed(read, header):
    assert read(f"{header}\n{MEASURED}")[0] == [-1.5, 9, 0.125]


@pytest.mark.parametrize(
    "text, columns",
    [
        (f"Bias (V)\tI (A)\tdI/dV (S)\n{MEASURED}", ["bias", "dI/dV (S)"]),
        (f"# Bias (V) I (A) dI/dV (S)\n{MEASURED}", ["Bias (V)", 3]),
        ('nu,A,note\n-1.5,0.125,\n0,0.3,"a, b"\n2,1e-3,up, then down\nEnd\n', ["nu", "A"]),
        ("nu A note\n-1.5 0.125 at the edge\n0 0.3 ok\n2 1e-3\n", ["nu", "A"]),
        ("at;y;ok;x\n9:00;0,125;yes;-1,5\n9:01;0,3;;0\n9:02;0,001;nan;2\n", ["x", "y"]),
        ("a,-1.5,0.125,b\nc,0,0.3,d\ne,2,1e-3,f\n", [2, 3]),
    ],
)
def test_chosen_columns_make_the_others_harmless(read, text, columns):
    assert read(text, columns=columns) == EXPECTED


@pytest.mark.parametrize(
    "text, columns, message",
    [
        (f"V\tI\tG\n{MEASURED}", ["V", "A"], "no column 'A': the columns are 1 'V', 2 'I', 3 'G'"),
        (MEASURED, [1, 4], "no column 4"),
        (MEASURED, ["V", "G"], "no column 'V'"),
        (f"V\tG (S)\tG (nS)\n{MEASURED}", ["V", "G"], "more than one column 'G'"),
        (f"V\tI\tG\n{MEASURED}", ["V", 1], "one column twice"),
        ("a,1,2\nb,2,3\nTotal,3,5\n", [2, 3], "line 3: 'Total' looks like a summary"),
        ("1,2,3\n2,,3\n3,2,3\n", [1, 2], "line 2: a chosen column is empty"),
        ("1 2 3\n2 3\n3 2 3\n", [1, 2], "line 2: 2 cells where most rows have 3"),
        ("a,1,2\nb,7,2,3\nc,3,4\n", [2, 3], "line 2: 4 cells"),
        ("a,1,2,x\nb,2,3,x\nc,3,oops,x\n", [2, 3], "line 3: 'oops' is not a number"),
        ("nu,A\n1,0,25\n2,0,5\n", [1, 2], "2 names for 3 columns"),
    ],
)
def test_chosen_columns_are_never_guessed(read, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(text, columns=columns)


@pytest.mark.parametrize("header", ["", "# omega  Re Delta  Im Delta", "w ReDelta ImDelta"])
def test_a_hybridisation_as_dmft_codes_write_it(tmp_path, header):
    path = tmp_path / "delta.dat"
    path.write_text(f"{header}\n1 0.5 -0.25\n-1 -0.5 -0.75\n")
    np.testing.assert_equal(read_hybridisation(path), ([-1, 1], [-0.5 - 0.75j, 0.5 - 0.25j]))
    if header:
        np.testing.assert_equal(read_hybridisation(path, [1, 3])[1], [0.75, 0.25])
    path.write_text("nu,Delta,error\n1,0.5,0.1\n-1,0.5,0.1\n")
    with pytest.raises(InputError, match="must be frequency, real part, imaginary part"):
        read_hybridisation(path)
