"""Each check passes on a good solution, and fails on one that is spoiled in its own way."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.tracing import replaced
from keldysh_jax.green.channels import LEGS
from keldysh_jax.observables.vertex_identities import kms_defect
from keldysh_jax.solvers.diagrammatic.vertex.packed import at_points


def with_sigma(solution, change):
    """The solution with change(Σᴿ, Σᴷ) in place of (Σᴿ, Σᴷ)."""
    values = np.array(solution.sigma.values)
    retarded, keldysh = change(values[..., 0, 1].copy(), values[..., 0, 0].copy())
    values[..., 0, 1], values[..., 1, 0], values[..., 0, 0] = retarded, retarded.conj(), keldysh
    return replaced(solution, sigma=replaced(solution.sigma, values=jnp.asarray(values)))


def with_gamma(solution, change):
    """The solution with change(block, number of finite fermionic frequencies) for each block."""
    gamma = solution.gamma
    blocks = tuple(
        jnp.asarray(change(np.array(x), (stored.points[1:] > 0).sum(0)[:, None]))
        for x, stored in zip(gamma.blocks, gamma.packing.blocks, strict=True)
    )
    return replaced(solution, gamma=replaced(gamma, blocks=blocks))


def with_recipe(solution, solver, physical=True, **options):
    options = tuple((dict(solution.recipe.options) | options).items())
    changes = {"solver": solver, "options": options, "physical": physical}
    return replaced(solution, recipe=dataclasses.replace(solution.recipe, **changes))


def failed(checks):
    return {name for name, check in checks.items() if not check.passed}


@pytest.fixture(scope="module")
def polarised():
    return kj.pt2(kj.Anderson(U=1.0, T=0.0, eps_d=-0.2, field=0.3), accuracy="draft")


KELDYSH = {"sum_rule", "fdt_sigma", "fdt_K1", "kramers_kronig_sigma", "kramers_kronig_K1"}
BOTH = {"causality", "resolution", "sigma_tail", "chi_sum_rule"}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("half_filled", KELDYSH | BOTH),
        ("detuned", KELDYSH | BOTH),
        ("detuned_matsubara", BOTH),
        ("polarised", KELDYSH | BOTH | {"friedel"}),
    ],
)
def test_a_good_solution_passes_those_that_apply(name, expected, request):
    checks = request.getfixturevalue(name).checks
    assert set(checks) == expected
    assert checks.passed, checks


ZIGZAG = 1 + 0.2 * (-1) ** np.arange(1000)
SPOILED = {
    "causality": lambda s: with_sigma(s, lambda r, k: (r.conj(), -k)),
    "sum_rule": lambda s: with_sigma(s, lambda r, k: (r.real + 3j * r.imag, 3 * k)),
    "fdt_sigma": lambda s: with_sigma(s, lambda r, k: (r, 1.05 * k)),
    "kramers_kronig_sigma": lambda s: with_sigma(s, lambda r, k: (r + 0.1j * r.imag, 1.1 * k)),
    "sigma_tail": lambda s: with_sigma(s, lambda r, k: (1.2 * r, 1.2 * k)),
    "fdt_K1": lambda s: replaced(s, model=replaced(s.model, T=0.3)),
    "kramers_kronig_K1": lambda s: with_gamma(s, lambda x, _: x + 0.2 * x.real),
    "chi_sum_rule": lambda s: with_gamma(s, lambda x, _: 1.05 * x),
    "resolution": lambda s: with_gamma(s, lambda x, _: x * ZIGZAG[: len(x), None, None]),
}


@pytest.mark.parametrize("name", SPOILED)
def test_a_spoiled_solution_fails(name, detuned):
    checks = SPOILED[name](detuned).checks
    assert name in failed(checks)
    assert f"{name}: {checks[name].advice}" in repr(checks)


def test_the_value_is_the_size_of_the_violation(detuned):
    for name, size, noise in ("fdt_sigma", 0.05, 0.003), ("chi_sum_rule", 0.05, 0.003):
        assert SPOILED[name](detuned).checks[name].value == pytest.approx(size, abs=noise)


def test_spoiled_matsubara_solutions_fail(detuned_matsubara):
    good = detuned_matsubara
    assert "sigma_tail" in failed(replaced(good, sigma=1.2 * good.sigma).checks)
    assert "causality" in failed(replaced(good, sigma=-good.sigma).checks)
    assert failed(with_gamma(good, lambda x, _: 1.05 * x).checks) == {"chi_sum_rule"}


def test_friedel_fails_with_a_shifted_fermi_level(polarised):
    nu = np.asarray(polarised.sigma.mesh.sigma)
    assert "friedel" in failed(
        with_sigma(polarised, lambda r, k: (r + 0.1 / (1 + 100 * nu**2), k)).checks
    )


def test_current_conservation():
    good = kj.pt2(kj.Anderson(U=1.0, T=0.05, eps_d=-0.2, bias=1.0), accuracy="draft")
    assert good.checks.passed
    assert not {"fdt_sigma", "fdt_K1", "friedel"} & set(good.checks)
    leaking = with_sigma(good, lambda r, k: (r, k + 1j * r.imag))
    assert failed(leaking.checks) >= {"current_conservation"}


def test_a_solution_that_is_not_finite_passes_nothing(detuned):
    broken = replaced(detuned, sigma=np.nan * detuned.sigma, gamma=np.nan * detuned.gamma)
    assert failed(broken.checks) == KELDYSH | BOTH


def test_symmetries_are_measured_only_if_they_were_not_imposed(detuned_matsubara):
    gamma = detuned_matsubara.gamma
    packing = dataclasses.replace(gamma.packing, symmetries=())
    blocks = tuple(at_points(gamma, k, b.points) for k, b in enumerate(packing.blocks))
    good = replaced(detuned_matsubara, gamma=replaced(gamma, blocks=blocks, packing=packing))
    names = {"symmetry_crossing", "symmetry_conjugation", "symmetry_time_reversal"}
    assert set(good.checks) == BOTH | names
    assert max(good.checks[name].value for name in names) < 1e-10

    noise = np.random.default_rng(0).normal
    spoiled = with_gamma(good, lambda x, finite: x + 0.01 * (finite == 2) * noise(size=x.shape))
    assert failed(spoiled.checks) == names
    claimed = replaced(good, model=replaced(good.model, eps_d=-good.model.U / 2))
    assert "symmetry_particle_hole" in failed(claimed.checks)


def test_a_flow_reports_what_it_left_undone(detuned):
    def checks(loops, last_loop, sigma_iteration, physical=True):
        figures = {"last_loop": last_loop, "sigma_iteration": sigma_iteration}
        return replaced(with_recipe(detuned, "flow", physical, loops=loops), figures=figures).checks

    assert checks(3, 0.01, 1e-4).passed
    assert failed(checks(3, 0.9, 1e-4)) == {"last_loop"}
    assert failed(checks(3, 0.01, 0.1)) == {"sigma_iteration"}
    assert set(checks(1, 1.0, 1.0)) == KELDYSH | BOTH
    assert set(checks(3, 0.01, 1e-4, physical=False)) == {"last_loop", "sigma_iteration"}


def test_without_interaction_only_the_sum_rule_is_left(detuned):
    free = replaced(
        detuned,
        model=replaced(detuned.model, U=0.0),
        sigma=0 * detuned.sigma,
        gamma=0 * detuned.gamma,
    )
    assert list(free.checks) == ["sum_rule"]
    assert free.checks["sum_rule"].value < 1e-6
    assert not free.vertex_checks()


def test_checks_are_read_only_and_refuse_tracers(detuned):
    with pytest.raises(TypeError):
        detuned.checks["causality"] = None
    with pytest.raises(kj.InputError, match="outside jit"):
        jax.eval_shape(lambda s: s.checks, detuned)


def test_vertex_checks_pass_on_good_solutions(detuned, detuned_matsubara):
    ladders = {"chi_contraction", *(f"eigenvalue_{x}" for x in ("magnetic", "density", "pairing"))}
    for solution, thermal in (detuned, {"fdt_K2", "fdt_vertex"}), (detuned_matsubara, set()):
        checks = solution.vertex_checks()
        assert set(checks) == ladders | thermal
        assert checks.passed, checks


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("fdt_K2", lambda x, finite: np.where(finite == 1, 1j * x, x)),
        ("fdt_vertex", lambda x, finite: np.where(finite == 2, 1j * x, x)),
        ("chi_contraction", lambda x, finite: 1.1 * x),
    ],
)
def test_a_spoiled_vertex_fails(name, change, detuned):
    assert name in failed(with_gamma(detuned, change).vertex_checks())


@pytest.mark.parametrize(
    ("factor", "names"), [(5.0, {"magnetic"}), (-10.0, {"density", "pairing"})]
)
def test_too_strong_a_vertex_is_past_an_instability(factor, names, detuned_matsubara):
    strong = replaced(detuned_matsubara, gamma=factor * detuned_matsubara.gamma)
    assert {f"eigenvalue_{name}" for name in names} <= failed(strong.vertex_checks())


def test_the_generalised_fdt_holds_for_the_full_vertex_between_the_nodes(detuned):
    where = np.random.default_rng(1).normal(size=(3, 40))
    values = np.asarray(detuned.vertex(*where, "t")).reshape(40, 16)
    legs = where.T @ LEGS["t"].T
    assert np.abs(kms_defect(detuned.model, legs, values)).max() < 0.01
    assert np.abs(kms_defect(detuned.model, -legs, values)).max() > 0.1


def test_the_ward_check_compares_the_solvers_derivative_with_chi(tmp_path):
    """Hartree's −∂n/∂ε_d is χ₀/(1 + Uχ₀), while its χ_d is the bubble χ₀."""
    solution = kj.hartree(kj.Anderson(U=1.0, T=0.0, eps_d=-0.2), accuracy="draft")
    chi = float(solution.spectral_function(0.0))
    check = solution.ward_check()
    assert check.value == pytest.approx(chi / (1 + chi), abs=1e-3)
    assert not check.passed

    kj.save(solution, tmp_path / "hartree.h5")
    assert kj.load(tmp_path / "hartree.h5").ward_check().value == pytest.approx(check.value)
    once = replaced(solution, recipe=dataclasses.replace(solution.recipe, repeatable=False))
    with pytest.raises(kj.InputError, match="cannot be made again"):
        once.ward_check()
