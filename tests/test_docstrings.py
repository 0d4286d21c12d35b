"""Each docstring's example runs. The names that it does not define are the fixtures here."""

import ast
import doctest
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import keldysh_jax as kj

PACKAGE = Path(kj.__file__).parent
STORED_FLOW = Path(__file__).parent / "release1/flow"
DOCUMENTED = ast.Module, ast.ClassDef, ast.FunctionDef


def examples():
    """The place and the code of each."""
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            text = isinstance(node, DOCUMENTED) and ast.get_docstring(node) or ""
            if steps := doctest.DocTestParser().get_examples(text):
                yield f"{path.stem}.{getattr(node, 'name', '')}", "".join(x.source for x in steps)


def marks(code):
    """Those of the tests whose compiled code the example can use."""
    if "kj.InteractionFlow(" in code:
        return [pytest.mark.xdist_group("test_flow")]
    if "kj.fit(" in code:
        return [pytest.mark.xdist_group("test_fit")]
    if "differential_conductance()" in code or "noise()" in code:
        return [pytest.mark.xdist_group("test_noise"), pytest.mark.compile_bound]
    return [pytest.mark.compile_bound]


EXAMPLES = [pytest.param(code, id=place, marks=marks(code)) for place, code in examples()]


@pytest.fixture
def model():
    return kj.Anderson(U=1.2, T=0.1, eps_d=-0.1)


@pytest.fixture
def sol(half_filled):
    return half_filled


@pytest.fixture
def run():
    return kj.load(STORED_FLOW)


@pytest.fixture
def nu():
    return np.linspace(-5, 5, 101)


@pytest.fixture
def diagram():
    grid = {"eps_d": [-1.0, 0.3], "bias": [1.0, 2.0]}
    options = {"solver": kj.hartree, "observables": ["differential_conductance"]}
    return kj.sweep(kj.Anderson(U=1.0), grid, **options)


@pytest.fixture
def bias():
    return np.linspace(-0.03, 0.05, 161)


@pytest.fixture
def conductance(bias):
    dot = kj.pt2(kj.Anderson(U=0.009, delta=0.004, T=0.00036), accuracy="draft")
    noise = np.random.default_rng(0).normal(size=bias.size)
    return 5e-11 * np.asarray(dot.spectral_function(bias)) + 4e-12 * noise


@pytest.fixture
def guess():
    return kj.Anderson(U=0.006, delta=0.005, T=0.00036)


@pytest.fixture
def MeshImFreq():
    return pytest.importorskip("triqs.gf").MeshImFreq


@pytest.fixture
def Delta_w():
    gf = pytest.importorskip("triqs.gf")
    delta = gf.Gf(mesh=gf.MeshReFreq(-3, 3, 301), target_shape=[1, 1])
    delta << gf.SemiCircular(2.0)
    return delta


class Names(dict):
    """The variables of an example. One that it has not set is the fixture of that name."""

    def __init__(self, request):
        super().__init__(__name__="example", kj=kj, np=np, jax=jax, jnp=jax.numpy)
        self.request = request

    def __missing__(self, name):
        if name not in globals():
            raise KeyError(name)  # Python then looks among the builtins
        return self.request.getfixturevalue(name)


@pytest.mark.slow
@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_runs(code, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    shutil.copytree(STORED_FLOW, "out/flow")
    names = Names(request)
    exec(code, names)
    for name, value in names.items():
        if isinstance(value, np.ndarray | jax.Array):
            assert np.isfinite(value).all(), name


def test_the_examples_are_found():
    assert len(EXAMPLES) > 50
