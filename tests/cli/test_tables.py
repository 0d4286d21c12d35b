import io
import re

import numpy as np
import pandas as pd
import pytest

from keldysh_jax.cli.config.loading import load_config
from keldysh_jax.cli.session.job import Job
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
        "nu,remark,A\n-1.5,checked,0.125\n0,,0.3\n2,at the edge,1e-3\n",
        "# A;nu\n0.125;;-1.5\n0.3;;0\n1e-3;;2\n",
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
        ("nu,A\n(2.5),(0.1)\n1,2\n2,3\n", r"line 2: '\(2.5\)' is not a number"),
        ("nu,A\n2.5-,0.1-\n1,2\n2,3\n", "line 2: '2.5-' is not a number"),
        ("nu,A,spin\n1,2,up\n2,3,up\n1,4,down\n", "line 2: 'up' is not a number"),
        ("nu,A,dA\n1,2,small\n2,3,large\n", "line 2: 'small' is not a number"),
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


@pytest.mark.parametrize(
    "header",
    [
        '# src_set\tamp_out\tlia_out\n# "src (mV)"\t"amp (nA)"\t"lia (uS)"\n# 3',
        "# src_set amp_out lia_out\n# written on a Monday",
        "% Spannung  Strom  Leitwert",
        "# Spannung,Strom,Leitwert",
        "srcSet ampOut liaOut",
        "V\tX\tY",
    ],
)
@pytest.mark.parametrize("delimiter", ["\t", " ", ","])
def test_an_instruments_own_names_are_a_header(read, header, delimiter):
    text = f"{header}\n" + MEASURED.replace("\t", delimiter)
    with pytest.raises(InputError, match="choose with columns, from 1 '.*, 2 '.*, 3 '"):
        read(text)
    assert read(text, columns=[1, 3]) == EXPECTED


@pytest.mark.parametrize(
    "comment", ["T=4.2\tB=0\tf=77", "Sample 3, second cooldown, by hand", "-2\t1\t0.1", "T:\t4\tK"]
)
def test_settings_and_sentences_are_no_header(read, comment):
    assert read(f"# {comment}\n{MEASURED}")[0] == [-1.5, 9, 0.125]


@pytest.fixture
def saved(tmp_path):
    def saved(*columns, header="", fmt="%.9e"):
        np.savetxt(tmp_path / "t.dat", np.column_stack(columns), header=header, fmt=fmt)
        return tmp_path / "t.dat"

    return saved


@pytest.mark.parametrize("seed", range(5))
def test_a_conductance_does_not_pass_for_the_error_of_a_current(saved, seed):
    rng = np.random.default_rng(seed)
    V = np.linspace(-rng.uniform(0.5, 3), 2, rng.integers(30, 200))
    width, noise = rng.uniform(0.2, 0.5), 1e-3 * rng.normal(size=(2, len(V)))
    current = 77 * (width * np.arctan(V / width) + 0.2 * V + noise[0])
    G = 1 / (1 + (V / width) ** 2) + 0.2 + noise[1]
    with pytest.raises(InputError, match=r"derivative of column 2.*columns: \[1, 3\] to fit"):
        read_spectrum(saved(V, current, G))
    assert read_spectrum(saved(V, current, G), [1, 2, 3]).shape == (len(V), 3)
    for curve in G, G + V, 3 + V, 1 + 0 * V:
        for error in 0.01 + 0 * V, 0.01 * abs(curve), np.sqrt(abs(curve)):
            assert read_spectrum(saved(V, curve, error)).shape == (len(V), 3)


@pytest.mark.parametrize(
    "index",
    [
        [3, 4, 5],
        [7, 2, 40],
        ["a", "b", "c"],
        pd.date_range("2024-01-01", periods=3),
        pd.Index([5, 6, 7], name="index"),
        pd.MultiIndex.from_tuples([(0, 3), (0, 4), (1, 3)]),
    ],
    ids=str,
)
@pytest.mark.parametrize("names", [["x", "y"], ["nu", "A"], ["gate", "signal"], None])
@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_the_index_of_pandas_is_never_read_as_the_frequency(read, index, names, delimiter):
    text = pd.DataFrame(EXPECTED, index, names).to_csv(sep=delimiter)
    assert read(text) == EXPECTED
    assert read(pd.read_csv(io.StringIO(text), sep=delimiter).to_csv(sep=delimiter)) == EXPECTED


def test_an_index_that_is_the_frequency(read):
    nu, A = np.transpose(EXPECTED)
    for name in "A", "y", None:
        assert read(pd.Series(A, nu, name=name).to_csv()) == EXPECTED
    assert read(pd.DataFrame({"A": A, "error": A}, nu).to_csv())[0] == [-1.5, 0.125, 0.125]
    assert read(pd.DataFrame({"nu": nu, "A": A}, -nu).to_csv()) == EXPECTED


@pytest.mark.parametrize(
    "text, message, columns",
    [
        (",x,y\n0.5,-1.5,0.125\n1.5,0,0.3\n2.5,2,1e-3", r"\[1, 2, 3\] if .* \[2, 3\]", [2, 3]),
        (",x,y\n-1,-1.5,0.125\n0,0,0.3\n1,2,1e-3", "could label the rows", [2, 3]),
        ("shot,x,y\n3,-1.5,0.125\n4,0,0.3\n5,2,1e-3", "choose with columns", ["x", "y"]),
        ("     x      y\n3 -1.5  0.125\n4  0.0  0.300\n5  2.0  0.001", "2 names for 3", [2, 3]),
        ('"gate" "signal"\n"1" -1.5 0.125\n"2" 0 0.3\n"3" 2 1e-3', "2 names for 3", [2, 3]),
    ],
)
def test_an_index_in_doubt_is_refused_with_a_fix_that_works(read, text, message, columns):
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, columns=columns) == EXPECTED


SETTINGS = "[Parameter]\r\nBias=1 2 3\r\n" + "\0" * 5000


@pytest.mark.parametrize("counts", ["", "   3  -17   250  1\r\n", "3\r\n", "3\t0\t0\t0\t1\r\n"])
@pytest.mark.parametrize("mark", ["DATA", "\r\nDATA", "\r\n[DATA]"])
def test_settings_padded_with_zero_bytes(read, mark, counts):
    rows = "0\t2\t1e-3\t\r\n1\t0\t0.3\t\r\n2\t-1.5\t0.125\t\r\n"
    assert read(f"{SETTINGS}{mark}\r\n{counts}{rows}", columns=[2, 3]) == EXPECTED


@pytest.mark.parametrize(
    "rows, message",
    [
        ("1 2\n2 3\n\0\0\0\0\n5 6\n", "not plain text"),
        ("1 2\n2 3\n3 0.1\0\0\0\0", "not plain text"),
        ("2 0\n0.5 1\n0.7 3\n", "line 4: this could be the count of the rows"),
        ("9 0 0\n0.5 1\n0.7 3\n", "line 4: expected 2 numbers"),
    ],
)
def test_rows_that_may_be_lost_or_spurious_are_refused(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(f"{SETTINGS}DATA\n{rows}")


def semicircle(z, centre=0.0):
    """Δ(z) of a band of half-width 2, whose −ImΔᴿ is 1 at its centre."""
    z = z - centre + 0j
    return (z - np.sqrt(z - 2) * np.sqrt(z + 2)) / 2


@pytest.mark.parametrize("rows", [40, 41])
@pytest.mark.parametrize("sign, columns", [(1, [1, 3, 2]), (-1, [1, 2])])
def test_the_imaginary_part_before_the_real_part(saved, rows, sign, columns):
    nu = np.linspace(-3, 3, rows)
    path = saved(nu, sign * semicircle(nu).imag, semicircle(nu).real)
    with pytest.raises(InputError, match=re.escape(f"set columns: {columns}")):
        read_hybridisation(path)
    expected = semicircle(nu) if sign > 0 else -semicircle(nu).imag
    np.testing.assert_allclose(read_hybridisation(path, columns)[1], expected, atol=1e-8)


@pytest.mark.parametrize("centre", [0.0, 0.7, 3.0])
@pytest.mark.parametrize(
    "nu, noise",
    [
        (np.pi / 40 * np.arange(1, 2000, 2), 0),
        (np.pi / 10 * np.arange(1, 40, 2), 2e-3),
        (np.pi / 10 * np.arange(-39, 40, 2), 0),
        (np.pi / 100 * np.array([1, 3, 5, 9, 17, 41, 99, 301, 1201]), 0),
        (np.geomspace(1e-3, 50, 60), 0),
        (np.linspace(0, 30, 100), 0),
    ],
    ids=["long", "noisy", "both signs", "sparse", "logarithmic", "from zero"],
)
def test_a_table_on_the_imaginary_axis_must_say_so(saved, nu, noise, centre):
    delta = semicircle(1j * nu, centre) + 1j * noise * np.random.default_rng(0).normal(size=len(nu))
    for columns, expected in [
        ((delta.real, delta.imag), delta),
        ((delta.imag,), -delta.imag),
        ((-delta.imag,), -delta.imag),
    ]:
        path = saved(nu, *columns, fmt="%.6f")
        with pytest.raises(InputError, match="imaginary axis: set axis: imaginary"):
            read_hybridisation(path)
        values = read_hybridisation(path, axis="imaginary")[1]
        np.testing.assert_allclose(values, expected, atol=1e-6)


def test_a_config_builds_its_bath_on_the_axis_that_it_names(saved, tmp_path):
    nu = 0.1 * np.pi * np.arange(1, 200, 2)
    saved(nu, semicircle(1j * nu, 0.5).real, semicircle(1j * nu, 0.5).imag)
    path = tmp_path / "c.yaml"
    path.write_text(
        "formalism: matsubara\nmodel: {U: 1, T: 0.1, bath: {shape: table, file: t.dat}}"
    )
    with pytest.raises(InputError, match="t.dat looks like .* axis: imaginary"):
        Job("pt2", load_config(path, [], "pt2"))
    (model,) = Job("pt2", load_config(path, ["model.bath.axis=imaginary"], "pt2")).models
    np.testing.assert_allclose(model.bath.shape(1j * nu), semicircle(1j * nu, 0.5), atol=1e-8)


def test_names_and_indices_of_matsubara_frequencies(saved):
    path = saved([1, 2], [0, 0], [-1, -0.5], header="iw_n Re Im")
    with pytest.raises(InputError, match="imaginary axis"):
        read_hybridisation(path)
    assert read_hybridisation(path, axis="real")[1].tolist() == [-1j, -0.5j]
    n = np.arange(20)
    with pytest.raises(InputError, match="column 1 counts the rows"):
        read_hybridisation(saved(n, 1 / (2 * n + 1)), axis="imaginary")


@pytest.mark.parametrize("ends", [(-3, 3), (0, 6), (1, 5), (0.5, 5.5), (-6, -1)])
@pytest.mark.parametrize("rows", [20, 21, 5000])
def test_a_real_table_needs_no_axis(saved, ends, rows):
    nu = np.linspace(*ends, rows)
    delta = semicircle(nu, np.mean(ends))
    for columns in (delta.real, delta.imag), (-delta.imag,), (1 + 0 * nu,):
        np.testing.assert_allclose(read_hybridisation(saved(nu, *columns))[0], nu, atol=1e-8)


@pytest.mark.parametrize("power", [0, 0.25])
def test_frequencies_that_rounding_has_made_equal(saved, power):
    half = 2 * 1.5 ** -np.arange(60.0)
    nu = np.concatenate([-half, half[::-1]])
    mesh, values = read_hybridisation(saved(nu, abs(nu) ** power, fmt="%.5f"))
    np.testing.assert_array_equal(mesh, np.unique(nu.round(5)))
    np.testing.assert_allclose(values, values[::-1], rtol=1e-12)
    assert np.trapezoid(values, mesh) == pytest.approx(np.trapezoid(abs(nu) ** power, nu), abs=1e-4)
    with pytest.raises(InputError, match="with different values"):  # as for two spins
        read_hybridisation(saved(np.tile(nu, 2), np.repeat([1, 1.1], len(nu))))
    with pytest.raises(InputError, match="ν = 0 with different values.*a step"):
        read_hybridisation(saved([-1, 0, 0, 1], [1, 1, 2, 2]))
