"""What a regulator says about itself, against its own G₀(Λ)."""

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.models.model import bare_propagator

BUILT_IN = [kj.DeltaFlow(), kj.InteractionFlow(), kj.TemperatureFlow(), kj.FrequencyFlow()]
Z = np.random.default_rng(0).normal(size=8) + 0j


def regulated(regulator, model, z, lam):
    g0 = bare_propagator(regulator.model_at(model, lam), z, 1)
    return regulator.bare_propagator(g0, z, lam)


@pytest.mark.parametrize("regulator", BUILT_IN, ids=lambda x: type(x).__name__)
def test_the_claims_are_true(regulator):
    model = kj.Anderson(U=1.3, T=0.1)
    first, last = regulator.span(model)
    np.testing.assert_allclose(regulated(regulator, model, Z, last), bare_propagator(model, Z, 1))

    lam = (first + last) / 2
    g0 = regulated(regulator, model, Z, lam)
    mirrored = -regulated(regulator, model, -Z, lam).conj()
    assert regulator.keeps_particle_hole == np.allclose(g0, mirrored)

    of_layer = bare_propagator(regulator.layer_model(model, lam), Z, 1)
    scale = regulator.layer_scale(model, lam)
    assert regulator.physical_layers == np.allclose(g0, scale * of_layer)

    in_other_units = regulator.span(kj.Anderson(U=2.6, delta=2.0, T=0.2))
    assert regulator.lambda_is_energy == np.allclose(in_other_units, (2 * first, 2 * last))


def test_a_subclass_must_repeat_the_claims_that_save_work():
    class Shifted(kj.DeltaFlow):
        def bare_propagator(self, g0, z, lam):
            return 1 / (1 / g0 - (lam - 1))

    class Slower(kj.DeltaFlow):
        keeps_particle_hole = True

    shifted, slower = Shifted(), Slower()
    assert shifted.sharp_at_zero and shifted.lambda_is_energy
    assert not shifted.keeps_particle_hole and not shifted.physical_layers
    assert slower.keeps_particle_hole and slower.physical_layers


def test_a_users_regulator_refuses_a_model():
    class RealAxisOnly(kj.Regulator):
        def span(self, model):
            return 1.0, 0.0

        def check_model(self, model, formalism):
            raise kj.InputError(f"not in {formalism} at U = {model.U}")

    with pytest.raises(kj.InputError, match="not in matsubara at U = 2"):
        kj.flow(kj.Anderson(U=2, T=0.1), RealAxisOnly(), formalism="Matsubara")
