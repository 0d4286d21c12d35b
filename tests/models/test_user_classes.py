"""What is assumed of a user's bath or regulator is found out or checked."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.api.mirrors import images
from keldysh_jax.models.baths.bands import BANDS
from keldysh_jax.models.facts import check_baths, facts_of
from keldysh_jax.models.regulators import facts_along

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the coupling is beyond")


class Formula(kj.Bath):
    function: Callable = eqx.field(static=True)

    def shape(self, z):
        return self.function(z)


class Peak(kj.Bath):
    centre: float

    def shape(self, z):
        return 3 / (z - self.centre + 3j)


def with_bath(bath):
    return kj.Anderson(U=2.0, T=0.1, bath=bath)


def test_the_symmetry_of_a_bath_is_found():
    class Shifted(kj.Lorentzian):
        def shape(self, z):
            return super().shape(z) + 1e-4

    assert facts_of(with_bath(Peak(0.0))).particle_hole
    for bath in Peak(2.0), Shifted(1.0):
        assert not facts_of(with_bath(bath)).particle_hole
        assert not any(image.of_holes for image in images(with_bath(bath)))
    assert jax.grad(lambda x: x * facts_of(with_bath(Peak(x))).particle_hole)(0.0) == 0
    assert jax.jit(lambda: facts_of(with_bath(Peak(0.0))).particle_hole)()


@pytest.mark.slow
@pytest.mark.compile_bound
def test_a_shifted_band_is_a_shifted_chemical_potential():
    """Both models are the same but for the origin of ν."""
    own = kj.pt2(with_bath(Peak(2.0)))
    leads = [kj.Lead(mu=-2.0)] * 2
    built_in = kj.pt2(kj.Anderson(U=2.0, T=0.1, eps_d=-3.0, bath=kj.Lorentzian(3), leads=leads))
    assert own.occupation[0] == pytest.approx(float(built_in.occupation[0]), abs=2e-5)
    assert own.occupation[0] == pytest.approx(0.534, abs=1e-3)


@pytest.mark.parametrize("shape", BANDS)
def test_the_built_in_bands_pass_as_a_users(shape):
    class Own(kj.Band):
        pass

    for formalism in "keldysh", "matsubara":
        check_baths(with_bath(Own(shape, 2.0)), formalism)
    assert facts_of(with_bath(Own(shape, 2.0))).particle_hole == BANDS[shape].symmetric


@pytest.mark.parametrize(
    ("function", "outcome", "message"),
    [
        (lambda z: 1 / (z - 1j), kj.InputError, "never positive"),
        (lambda z: z - jnp.sqrt(z**2 - 1), kj.ValidityWarning, "right branch"),
        (lambda z: -1j, kj.InputError, "one value for each z"),
        (lambda z: -1j * jnp.sqrt(1 - z.real**2), kj.InputError, "not finite"),
        (lambda z: 1 / (z - 1), kj.InputError, "damps nothing"),
        (lambda z: -1j / (1 + z.real**2), kj.ValidityWarning, "not the continuation"),
        (lambda z: 20 / (z + 1j), kj.ResolutionWarning, r"reaches 20, but its height\(\) is 1"),
        (kj.Semicircle(2.0).shape, kj.ResolutionWarning, "edge or a sharp peak near ν = -?2"),
    ],
)
def test_a_bath_that_misleads_says_how(function, outcome, message):
    with pytest.raises(outcome, match=message):
        kj.pt2(with_bath(Formula(lambda z: function(z))))


def test_discrete_levels_serve_matsubara():
    check_baths(with_bath(Formula(lambda z: 1 / (z - 1) + 1 / (z + 2))), "matsubara")


class Shift(kj.Regulator):
    """Each spin's level is shifted by its own multiple of Λ."""

    by_spin: tuple
    last: float = 0.0
    keeps_particle_hole = True

    def span(self, model):
        return 5.0, self.last

    def bare_propagator(self, g0, z, lam):
        return 1 / (1 / g0 - lam * np.array(self.by_spin)[:, None])


class Turn(kj.Regulator):
    """One of the model's numbers falls to 0."""

    name: str = eqx.field(static=True)

    def span(self, model):
        return 5.0, 0.0

    def model_at(self, model, lam):
        return model.with_numbers(**{self.name: lam})


def along(regulator, formalism="keldysh"):
    model = kj.Anderson(U=1.0, T=0.1)
    return facts_along(regulator, model, facts_of(model), formalism)


@pytest.mark.parametrize("formalism", ["keldysh", "matsubara"])
def test_a_flow_uses_only_the_symmetries_that_its_regulator_keeps(formalism):
    damped, gated, split = (along(Shift(x), formalism) for x in [(-1j,), (1,), (1, -1)])
    assert damped.particle_hole and damped.spin_symmetric
    assert not gated.particle_hole and gated.spin_symmetric
    assert not split.spin_symmetric and not along(Turn("field"), formalism).spin_symmetric


def test_a_flow_through_a_bias_leaves_equilibrium():
    assert not along(Turn("bias")).equilibrium
    with pytest.raises(kj.InputError, match="out of equilibrium"):
        along(Turn("bias"), "matsubara")


def test_a_layer_that_is_not_its_model_is_named():
    class Squared(kj.InteractionFlow):
        def bare_propagator(self, g0, z, lam):
            return lam**2 * g0

    with pytest.raises(kj.ValidityWarning, match="at Λ = 0.1 is not that of the model"):
        kj.flow(kj.Anderson(U=1.0, T=0.1), Shift((-1j,), last=0.1))
    with pytest.raises(kj.ValidityWarning, match="not that of its layer_model"):
        kj.flow(kj.Anderson(U=1.0, T=0.1), Squared())
