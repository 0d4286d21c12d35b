"""Against TRIQS itself. Without it, only the message and a stand-in for TRIQS 4 are tested."""

import importlib
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest

import keldysh_jax as kj


@pytest.fixture
def gf():
    pytest.importorskip("triqs")
    return importlib.import_module("triqs.gfs" if find_spec("triqs.gfs") else "triqs.gf")


@pytest.fixture(scope="module")
def model():
    return kj.Anderson(U=1.0, T=0.1, eps_d=-0.2, field=0.1, bath=kj.Lorentzian(3.0))


def dyson(gf, model, sigma):
    """G from TRIQS's own Dyson equation, with Δ(z) = ΔD/(z + iD sign)."""
    z = np.array([complex(point.value) for point in sigma.mesh])
    g = sigma.copy()
    for spin, sign in ("up", 1), ("down", -1):
        bath = g[spin].copy()
        bath.data[:, 0, 0] = 3 / (z + 3j * np.where(z.imag < 0, -1, 1))
        g[spin] << gf.inverse(gf.Omega - (model.eps_d + sign * model.field) - bath - sigma[spin])
    return g


@pytest.mark.parametrize("formalism", ["matsubara", "keldysh"])
def test_triqs_finds_our_propagator_and_density(gf, model, formalism):
    solution, mesh = kj.pt2(model, formalism=formalism), gf.MeshImFreq(10.0, "Fermion", 1000)
    g = dyson(gf, model, solution.to_triqs("self_energy", mesh))
    ours = solution.to_triqs("propagator", mesh)
    for (spin, block), n in zip(ours, solution.occupation, strict=True):
        np.testing.assert_allclose(block.data, g[spin].data, atol=1e-5)
        assert block.density()[0, 0] == pytest.approx(float(n), abs=1e-5)


def test_the_same_on_the_real_axis(gf, model):
    solution, mesh = kj.pt2(model), gf.MeshReFreq(-60, 60, 6001)
    g = dyson(gf, model, solution.to_triqs("self_energy", mesh))
    for spin, block in solution.to_triqs("propagator", mesh):
        np.testing.assert_allclose(block.data, g[spin].data, atol=1e-12)
    assert g["up"].density(beta=10.0)[0, 0] == pytest.approx(
        float(solution.occupation[0]), abs=1e-4
    )
    for mesh, message in (gf.MeshImFreq(5.0, "Fermion", 9), "1/T = 10"), (None, "MeshReFreq"):
        with pytest.raises(kj.InputError, match=message):
            solution.to_triqs("propagator", mesh)


def test_a_hybridisation_comes_in(gf):
    delta = gf.Gf(mesh=gf.MeshReFreq(-3, 3, 3001), target_shape=[1, 1])
    delta << gf.SemiCircular(2.0)
    z = 1j * np.array([0.1, 1.0, 10.0])
    bath = kj.TabulatedBath.from_triqs(delta)
    np.testing.assert_allclose(bath.shape(z), kj.Semicircle(2.0).shape(z), atol=1e-4)
    blocks = gf.BlockGf(name_list=["up", "down"], block_list=[delta, delta.copy()])
    np.testing.assert_array_equal(kj.TabulatedBath.from_triqs(blocks).values, bath.values)
    blocks["down"] *= 2
    matsubara = gf.Gf(mesh=gf.MeshImFreq(5.0, "Fermion", 9), target_shape=[1, 1])
    wide = gf.Gf(mesh=delta.mesh, target_shape=[2, 2])
    for given, message in (blocks, "differ"), (matsubara, "MeshReFreq"), (wide, "one orbital"):
        with pytest.raises(kj.InputError, match=message):
            kj.TabulatedBath.from_triqs(given)


def test_a_missing_triqs_is_named(detuned, monkeypatch):
    for name in "triqs.gf", "triqs.gfs":
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="conda-forge"):
        detuned.to_triqs("propagator", None)


@pytest.mark.parametrize("kind", ["MeshReFreqPts", "MeshReFreqLog"])
def test_the_module_and_the_uneven_meshes_of_triqs_4(kind, detuned, monkeypatch):
    def new_gf(mesh, target_shape):
        return SimpleNamespace(mesh=mesh, data=np.zeros((len(mesh), *target_shape), complex))

    library = SimpleNamespace(Gf=new_gf, BlockGf=SimpleNamespace)
    monkeypatch.setitem(sys.modules, "triqs.gfs", library)
    monkeypatch.setitem(sys.modules, "triqs.gf", None)
    nu = np.array([-4, -1, -0.25, 0.25, 1, 4])
    mesh = type(kind, (list,), {})(SimpleNamespace(value=x) for x in nu)
    up, _ = detuned.to_triqs("propagator", mesh).block_list
    np.testing.assert_allclose(up.data[:, 0, 0], detuned.propagator(nu))
    with pytest.warns(UserWarning, match="Kramers"):  # six rows do not hold the whole of G
        bath = kj.TabulatedBath.from_triqs(up)
    np.testing.assert_allclose(bath.values, np.pi * detuned.spectral_function(nu))
