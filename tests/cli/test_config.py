from pathlib import Path

import pytest
import yaml

from keldysh_jax.cli import reference
from keldysh_jax.cli.config.loading import COMMANDS, differences, dump_config, load_config
from keldysh_jax.cli.config.sweeps import swept_parameters
from keldysh_jax.cli.main import main
from keldysh_jax.errors import InputError
from keldysh_jax.options.model import AndersonOptions

MODEL = "model: {U: 1.5}\n"
ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 30)
)


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides, command="flow", encoding="utf-8"):
        (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "c.yaml", overrides, command)

    (tmp_path / "spectrum.csv").touch()
    return load


def test_defaults(load):
    config = load(MODEL)
    assert config["model"] == dict(
        U=1.5, delta=1, T=0, eps_d=None, field=0, bias=0, bath=None, leads=None
    )
    assert (config["output"], config["grid"]) == ("results/flow", None)
    assert (config["flow"]["start"], config["flow"]["loops"]) == (10, 3)
    flow = load(MODEL, "approximation=static", "flow.regulator=interaction")["flow"]
    assert (flow["start"], flow["loops"]) == (0.1, 1)
    config["flow"]["save_at"].append(2)
    assert load(MODEL)["flow"]["save_at"] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_examples_load_and_round_trip(load, command, capsys):
    assert main(["example", command]) == 0
    text = capsys.readouterr().out
    assert text.isascii()
    config = load(text, command=command)
    assert f"keldysh-jax {command} " in text and f"U: {config['model']['U']}" in text
    assert load(dump_config(config), command=command) == config


@pytest.mark.parametrize("name", ["1e3", "1d-3", "−2", "１２", "1.", "inf", "nan", "1_0", "no"])
def test_a_name_that_looks_like_a_number_stays_a_name(load, name):
    config = load(f"{MODEL}fit: {{data: spectrum.csv, columns: ['{name}', 2]}}", command="fit")
    assert load(dump_config(config), command="fit")["fit"]["columns"] == [name, 2]


@pytest.mark.parametrize(
    "merge", ["[*a, *b]", "[*b, *a]", "[*a, *b], mu: 3", "[{T: 4}, *b]", "[]", "*a"]
)
def test_merges_follow_yaml(load, merge):
    text = (
        "model:\n  U: 1.5\n  leads:\n"
        "  - {<<: [&a {coupling: 2, mu: 1}, &b {mu: -1, T: 0.5}]}\n"
        f"  - {{<<: {merge}}}\n"
    )
    leads = zip(load(text)["model"]["leads"], yaml.safe_load(text)["model"]["leads"], strict=True)
    assert all(ours.items() >= expected.items() for ours, expected in leads)


def test_a_table_on_the_imaginary_axis_serves_matsubara_only(load):
    text = "model: {U: 1, T: 0.1, bath: {shape: table, file: spectrum.csv, axis: Imaginary}}"
    assert load(text, "formalism=matsubara")["model"]["bath"]["axis"] == "imaginary"
    with pytest.raises(InputError, match="use formalism matsubara"):
        load(text)
    with pytest.raises(InputError, match="a flat bath has no axis"):
        load("model: {U: 1, bath: {shape: flat, half_width: 2, axis: real}}")


def test_only_sections_merge(load):
    with pytest.raises(InputError, match="line 1: << merges sections"):
        load("model: {U: 1.5, <<: [{T: 1}, 2]}")


@pytest.mark.parametrize("output", ["none", "010", "résultats/a #1", "a\u00a0 b"])
def test_round_trip_of_every_section(load, tmp_path, output):
    config = load(
        "model:\n  U: [1, 2.5]\n"
        "  bath: {shape: table, file: spectrum.csv, columns: [ω (eV), '2', 3]}\n"
        "  leads: [&a {coupling: 2, mu: 1e-7}, {<<: *a, mu: -1}]\n"
        "grid: {n_nu: 9, nu_scales: 2}\nflow: {loops: .inf}\n"
        "distributed: {coordinator: 'localhost:1234', processes: 2, process_id: 0}\n",
        f"output={output}" if output != "none" else "output='none'",
        command="parquet",
    )
    assert config["output"] == output
    assert config["model"]["bath"]["file"] == str(tmp_path.resolve() / "spectrum.csv")
    assert config["model"]["bath"]["columns"] == ["ω (eV)", "2", 3]
    assert config["model"]["leads"][1] == dict(coupling=2, mu=-1, T=None, bath=None, polarisation=0)
    assert (config["flow"]["loops"], config["grid"]["nu_scales"]) == ("inf", [2])
    assert swept_parameters(config["model"]) == {"U": [1, 2.5]}
    assert load(dump_config(config), command="parquet") == config


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "shift_jis"]
)
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(load, encoding, newline):
    text = "# ±3°\nmodel:\n  U: 1.5\n".replace("\n", newline)
    assert load(text, encoding=encoding) == load(MODEL)


def test_a_guessed_code_page_warns_if_it_matters(load):
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert load(MODEL + "output: résultats", encoding="cp1252")["output"] == "résultats"


@pytest.mark.parametrize(
    "typed, value",
    [("1e-3", 1e-3), ("1D-3", 1e-3), ("010", 10), ("−.5", -0.5), ("'2'", 2), ("\t2\t# c", 2)],
)
def test_numbers(load, typed, value):
    assert load(f"model:\n  U: 1\n  eps_d: {typed}\n")["model"]["eps_d"] == value


def test_case_and_yaml_traps(load):
    config = load(
        "---\nMODEL: {u: 1, t: 2, Eps-D: None}\nFormalism: “Matsubara”\nsymmetries: OFF\n"
        "output: no\nflow: {fixed: t/DELTA, save_at: [4,2], max_steps: 1e3}\nparquet:\n---\n"
    )
    assert [config["model"][key] for key in ("U", "T", "eps_d")] == [1, 2, None]
    assert [config[key] for key in ("formalism", "symmetries")] == ["matsubara", False]
    assert config["output"] == "no"
    assert [config["flow"][k] for k in ("fixed", "save_at", "max_steps")] == [
        "T/delta",
        [4, 2],
        1000,
    ]


def test_overrides_and_differences(load):
    text = "model: {U: 1.5, leads: [&a {mu: 0}, *a]}"
    overrides = "model.u=2", "flow.save_at=[4,2]", "grid.n_nu=9", "model.leads.1.mu=0.5"
    config = load(text, *overrides)
    assert (config["model"]["U"], config["flow"]["save_at"]) == (2, [4, 2])
    assert [lead["mu"] for lead in config["model"]["leads"]] == [0, 0.5]
    assert differences(load(text), config) == ["model.U", "model.leads", "grid", "flow.save_at"]


def test_a_file_in_an_override_counts_from_the_working_directory(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)
    config = load(MODEL, f"fit.data={tmp_path.name}/spectrum.csv", command="fit")
    assert config["fit"]["data"] == str(tmp_path.resolve() / "spectrum.csv")


BAD_FILES = [
    ("# nothing\n", "is empty"),
    ("accuracy: fine", "needs the key model"),
    ("model: {T: 1}", "needs the key U"),
    ("model:\n  U: 1\n  detla: 2", "line 3: unknown key 'detla'.*did you mean 'delta'"),
    ("model: {U: 1, temperature: 2}", "did you mean 'T'"),
    ("model: {U: 1, mu: 0.5}", "eps_d = -mu"),
    (MODEL + "beta: 20", "under model, .*T = 1/beta"),
    ("model: {U: 1, Gamma: 2}", "Gamma/2 if Gamma is the full width"),
    ("model: {U: 1, bath: {shape: flat, W: 2}}", "half_width = W/2"),
    ("model: {U: 1, leads: [{Gamma: 1}, {}]}", "give coupling"),
    ("model: {U: 1, Ud: 2}", "'Ud' in model: the keys are U, delta"),
    (MODEL + "fit: {parameters: [U, mu]}", "not 'mu'; .*eps_d = -mu"),
    (MODEL + "approximation: K3", "not 'K3'$"),
    ("model:\nU: 1", "line 2: .*put U under model"),
    ("model:\n  U: 1\n  u: 2", "line 3: duplicate key 'u', first given on line 2"),
    ("model:\n  U: 1,5", "line 2: .*decimal comma: write '1.5'"),
    ("model: {U: 1,5, T: 0,5}", "decimal comma: write '1.5'"),
    (MODEL + "flow: {save_at: [4,5, 2]}", "decimal comma: write '4.5'"),
    ("model: {U: 1, T: [0,05]}", "decimal comma: write '0.05'"),
    ("model: {U: 1, T: [0,1,0,2]}", "decimal comma: write '0.1'"),
    ("model:\n\tU: 1", "line 2: indented with a tab"),
    ("model:\n  U:1\n  T: 2", "line 2: .*a colon and then a space"),
    ("model:\n  U = 1", "a colon and then a space"),
    ("model: {U: 1\naccuracy: fine", "line 1: .*close the bracket"),
    (MODEL + 'output: "C:\\Users"', "single quotes"),
    (MODEL + 'output: "C:\\temp"', "single quotes"),
    ("model: {U: .NaN}", "U must be a finite number"),
    ("model:\n  U: 1:30", "U must be a number"),
    ("model: {U: on}", "U must be a number"),
    ("model:\n  U: 1\n  T:\n", "line 3: T has no value"),
    (MODEL + "flow: {max_steps: 1.000}", "ambiguous"),
    (MODEL + "---\n" + MODEL, "second YAML document"),
    ("model: !!python/name:math.pi", "tag .* is not allowed"),
    ("model: &a {U: *a}", "needs a complete &a"),
    ("model: " + "[" * 5000, "nested more than"),
    (ALIAS_BOMB, "aliases expand"),
    (MODEL + "#" * 200_000, "larger than 100 kB"),
    ("PK\x03\x04", "not plain text"),
]


@pytest.mark.parametrize("text, message", BAD_FILES, ids=[message for _, message in BAD_FILES])
def test_bad_files(load, text, message):
    with pytest.raises(InputError, match=message) as error:
        load(text)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    "command, overrides, message",
    [
        ("flow", "model.U", "write key=value"),
        ("flow", "U=2", "override 'U=2': .*put U under model"),
        ("flow", "model.U.x=2", "U has no entry 'x'"),
        ("flow", "model.delta=0", "needs delta > 0"),
        ("flow", "flow.save_at=16", "save_at 16 is outside the flow"),
        ("flow", "flow.start=0.5", "raise start above 0.666667"),
        ("flow", "flow.shape=quadratic", "for the frequency regulator"),
        ("flow", "model.U=[1,2] flow.save_at=3", "remove flow.save_at"),
        ("fit", "model.U=[1,2]", "fit cannot sweep over U"),
        ("pt2", "model.T=[1,-2]", "T must be at least 0, not -2"),
        ("pt2", "model.leads=[{},{}] model.leads.1.coupling=0", "a lead's coupling must be"),
        ("pt2", "model.bath.shape=wide model.bath.half_width=1", "has no half_width"),
        ("pt2", "model.bath.shape=flat model.bath.half_width=0", "greater than 0"),
        ("pt2", "model.bath.shape=table", "needs a file"),
        ("pt2", "half_width=1", "put half_width under model.bath"),
        ("pt2", "model.leads=[{}]", "list of two"),
        ("pt2", "formalism=matsubara model.leads=[{},{}] model.leads.0.T=1", "equilibrium"),
        ("pt2", "model.bath.shape=flat", "needs a half_width"),
        ("pt2", "distributed.processes=2", "needs coordinator and process_id"),
        ("pt2", "grid.n_nu=8", "must be odd"),
        ("parquet", "approximation=static", "only for flows"),
        ("pt2", "model.bath.shape=wide model.bath.columns=[1,2]", "has no columns"),
        ("fit", "fit.data=x fit.columns=[0,2]", "columns count from 1"),
        ("hartree", "symmetries=no", "cannot use the key symmetries: remove it, or set it to true"),
        ("hartree", "devices=2", "hartree cannot use the key devices: remove it$"),
        ("hartree", "distributed.launcher=slurm", "set distributed.divide to points"),
        ("pt2", "model.T=[1,0] model.delta=[1,0] formalism=matsubara", "raise delta or T"),
        ("flow", "model.U=[1,0.05] model.T=[0,1]", "raise start above 20"),
        ("fit", "", "a fit needs data"),
        ("fit", "fit.data=missing.csv", "there is no file"),
    ],
)
def test_bad_settings(load, command, overrides, message):
    with pytest.raises(InputError, match=message):
        load(MODEL, *overrides.split(), command=command)


def test_bias_goes_with_leads(load):
    text = "model: {U: 1, bias: 0.5, leads: [{coupling: 3}, {}]}"
    config = load(text, "fit.data=" + __file__, "fit.parameters=bias", command="fit")
    assert (config["model"]["bias"], config["model"]["leads"][0]["coupling"]) == (0.5, 3)


def test_the_manual_has_the_current_tables():
    page = (Path(__file__).parents[2] / "docs/configuration.md").read_text(encoding="utf-8")
    assert page == reference.updated(page), "run python -m keldysh_jax.cli.reference on the page"
    assert all(table in page for table in reference.tables().values())


def test_other_commands_ignore_the_flow(load):
    assert load(MODEL, "flow.save_at=99", command="parquet")["flow"]["save_at"] == [99]
    assert load(MODEL, "approximation=K2", command="pt2")["approximation"] == "K2"
    assert load(MODEL, "symmetries=true", "devices=all", command="hartree")


def test_python_callers_get_the_same_message(load):
    with pytest.raises(InputError) as from_config:
        load(MODEL, "model.T=-1")
    with pytest.raises(InputError) as from_python:
        AndersonOptions(U=1.5, T=-1)
    assert str(from_config.value) == str(from_python.value)


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match="cannot read the config"):
        load_config(tmp_path / "missing.yaml", [], "flow")
