"""When a solve climbs, stops, warns and refuses. The solver is a script of spoiled solutions."""

import dataclasses
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import replaced
from keldysh_jax.errors import DivergenceError
from keldysh_jax.observables.samples import samples_of
from keldysh_jax.options.solvers import CommonOptions
from keldysh_jax.solvers.diagrammatic.accuracy.climb import climb
from keldysh_jax.solvers.diagrammatic.accuracy.plan import make_plan
from keldysh_jax.solvers.diagrammatic.accuracy.stages import Reached

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DIVERGED, EXHAUSTED = DivergenceError("it diverged"), kj.ConvergenceError("raise max_iterations")


@pytest.fixture(scope="module")
def good():
    return kj.pt2(kj.Anderson(U=1.5, T=0.01), accuracy="draft")


def spoiled(solution, real=0.0, keldysh=0.0, damping=0.0, acausality=0.0, solver="parquet"):
    """ReΣᴿ and Σᴷ larger by these shares, and more `damping`, as if `solver` had made it."""
    values = np.array(solution.sigma.values)
    nu = np.asarray(solution.sigma.mesh.sigma) * float(solution.sigma.mesh.unit)
    extra = 8 * damping / (nu + 8j)
    retarded = values[..., 0, 1] + real * values[..., 0, 1].real + extra
    values[..., 0, 1], values[..., 1, 0] = retarded, retarded.conj()
    values[..., 0, 0] *= 1 + keldysh
    values[..., 0, 0] += 2j * np.tanh(nu / (2 * solution.model.T)) * extra.imag
    own = (("approximation", "full"), *[("loops", 3)] * (solver == "flow"))
    options = solution.recipe.options + own
    return replaced(
        solution,
        sigma=replaced(solution.sigma, values=jnp.asarray(values)),
        figures={"acausality": np.float64(acausality)},
        recipe=dataclasses.replace(solution.recipe, solver=solver, options=options),
    )


class Notes(Monitor):
    def __init__(self):
        self.lines = []

    def note(self, stage, text):
        self.lines.append(f"{stage}: {text}")


class Script:
    """A solver that gives, on each rung in turn, a list of layers that may end in an error."""

    def __init__(self, *outcomes):
        self.outcomes, self.calls, self.monitor = list(outcomes), [], Notes()

    def __call__(self, plan, start, prefix):
        self.calls.append((plan.rung, prefix, start is not None))
        outcome = self.outcomes.pop(0)
        for layer in outcome if isinstance(outcome, list) else [outcome]:
            if isinstance(layer, Exception):
                raise layer
            yield Reached(layer, samples_of(layer), 0.0)

    def run(self, model, accuracy="draft", most_nodes=np.inf, **options):
        def require_memory(setup, below):
            assert len(below) == len(self.calls)
            if setup.resolution.sizes.nu > most_nodes:
                raise kj.InputError("it needs 99 GB")

        plan = make_plan(model, CommonOptions(accuracy=accuracy, **options))
        try:
            return climb(self, plan, require_memory, self.monitor)
        finally:
            assert not self.outcomes, "the climb ended early"


def test_a_kept_promise_costs_one_solve(good):
    (solution,) = Script(good).run(good.model)
    assert solution.recipe.rung == 1 and solution.errors is None


def test_each_rung_starts_from_the_last_under_names_of_its_own(good):
    script = Script(spoiled(good, 0.1), spoiled(good, 0.02), good)
    (solution,) = script.run(good.model)
    assert script.calls == [(1, "", False), (2, "rung2-", True), (3, "rung3-", True)]
    assert solution.recipe.rung == 3
    shown = [re.fullmatch(r"rung (.): error (.*), aim 0.005", x) for x in script.monitor.lines]
    assert [x[1] for x in shown] == ["1", "2"]
    assert float(shown[0][2]) > 3 * float(shown[1][2]) > 3 * 5e-3


def test_a_climb_ends_once_its_trend_misses_the_aim(good):
    with pytest.raises(kj.ConvergenceError, match="on rung 3, so not even the highest.*kj.heom"):
        Script(*(spoiled(good, x) for x in (0.4, 0.27, 0.18))).run(good.model)
    # A slow beginning is no trend yet, and a fast one is followed.
    script = Script(*(spoiled(good, x) for x in (0.2, 0.18, 0.05)), good)
    assert script.run(good.model)[0].recipe.rung == 4


@pytest.mark.parametrize("second", ["slow", "diverged"])
def test_beyond_the_validated_couplings_two_rungs_are_a_trend(second, good, monkeypatch):
    monkeypatch.setattr("keldysh_jax.solvers.diagrammatic.accuracy.climb.method_error", lambda _: 1)
    script = Script(spoiled(good, 0.2), spoiled(good, 0.15) if second == "slow" else DIVERGED)
    with pytest.raises(kj.ConvergenceError, match="on rung 2, so not even the highest.*kj.heom"):
        script.run(good.model)
    script = Script(spoiled(good, 0.2), spoiled(good, 0.05), good)
    assert script.run(good.model)[0].recipe.rung == 3


def test_a_number_needs_two_rungs_that_agree(good):
    scaled = replaced(good, sigma=1.03 * good.sigma)  # which passes every check of the grid
    (solution,) = Script(scaled, good, good).run(good.model, 5e-3)
    assert solution.recipe.rung == 3 and solution.errors is not None


@pytest.mark.parametrize("failure", ["diverged", "acausal", "not finite"])
def test_a_failure_on_a_low_rung_climbs(failure, good):
    first = {
        "diverged": DIVERGED,
        "acausal": spoiled(good, acausality=0.03),
        "not finite": spoiled(good, np.nan, acausality=np.nan),
    }[failure]
    script = Script(first, good)
    assert script.run(good.model)[0].recipe.rung == 2
    assert script.calls[1] == (2, "rung2-", False)


def test_two_failures_in_a_row_are_refused_with_the_layers_before_them(good):
    with pytest.raises(kj.ConvergenceError, match="it diverged.*stopped helping") as caught:
        Script(DIVERGED, [good, DIVERGED]).run(good.model)
    assert [layer.recipe.rung for layer in caught.value.layers] == [2]


def test_a_limit_of_the_user_is_no_reason_to_climb(good):
    with pytest.raises(kj.ConvergenceError, match="^raise max_iterations$"):
        Script(EXHAUSTED).run(good.model)
    with pytest.warns(kj.ResolutionWarning, match="On rung 2, raise max_iterations"):
        (solution,) = Script(spoiled(good, 0.02), EXHAUSTED).run(good.model)
    assert solution.recipe.rung == 1


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (2, {"most_nodes": 35}, "does not fit into memory .it needs 99 GB"),
        (2, {"accuracy": "fine"}, "the highest rung"),
        (1, {"grid": kj.Grid(n_nu=23)}, "The grid is fixed"),
    ],
)
def test_a_climb_that_ends_short_says_what_it_reached(count, options, message, good):
    script = Script(*[spoiled(good, 0.04), spoiled(good, 0.02)][-count:])
    with pytest.warns(kj.ResolutionWarning, match=f"kramers_kronig_sigma.*{message}") as caught:
        (solution,) = script.run(good.model, **options)
    assert f"about {solution.figures['error']:.1e}" in str(caught[0].message)
    assert 0.5 < solution.figures["error"] / 0.02 < 2


def test_a_gross_error_is_refused_unless_the_grid_is_the_users(good):
    with pytest.raises(kj.ConvergenceError, match="kramers_kronig_sigma.*memory") as caught:
        Script(spoiled(good, 0.2)).run(good.model, most_nodes=25)
    assert caught.value.layers == ()
    with pytest.warns(kj.ResolutionWarning):
        Script(spoiled(good, 0.2)).run(good.model, grid=kj.Grid(n_nu=23))


def test_a_violation_that_does_not_fall_is_the_methods(good):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Script(*[spoiled(good, 0.02)] * 3).run(good.model)
    assert [x.category for x in caught] == [kj.ResolutionWarning, kj.ValidityWarning]
    assert "formalism matsubara" in str(caught[1].message)
    with pytest.raises(kj.ConvergenceError, match="no causal solution here.*kj.heom"):
        Script(*[spoiled(good, 0.2)] * 3).run(good.model)
    with pytest.raises(kj.ConvergenceError, match="from rung 3 to 4 has stopped helping"):
        Script(*[spoiled(good, 0.2)] * 2).run(good.model, "standard")


def test_the_fdt_is_a_sign_of_the_grid_only_where_the_method_keeps_it(good):
    assert Script(spoiled(good, keldysh=0.03), good).run(good.model)[0].recipe.rung == 2
    assert Script(spoiled(good, keldysh=0.03, solver="flow")).run(good.model)[0].recipe.rung == 1


def test_an_acausal_pt2_has_only_its_grid_to_blame(good):
    """It arises in DMFT near the Mott transition, where the bath is narrow."""
    acausal = replaced(good, figures={"acausality": np.float64(0.03)})
    assert Script(acausal, acausal, acausal, good).run(good.model)[0].recipe.rung == 4
    with pytest.raises(kj.ConvergenceError, match="does not resolve") as caught:
        Script(acausal).run(good.model, rung=1)
    assert "loops" not in str(caught.value)


def test_an_acausal_flow_on_a_good_grid_is_refused_at_once(good):
    with pytest.raises(kj.ConvergenceError, match="not causal"):
        Script(spoiled(good, acausality=0.03, solver="flow")).run(good.model)


@pytest.mark.parametrize(
    ("how", "message"),
    [({"keldysh": 0.2}, "violates the FDT by 20%"), ({"damping": 0.25}, r"A\(0\) is 20% below")],
)
def test_a_flow_that_breaks_an_exact_relation_says_so(how, message, good):
    with pytest.warns(kj.ValidityWarning, match=f"{message}.*more loops, parquet"):
        Script(spoiled(good, solver="flow", **how)).run(good.model)


def test_a_flow_whose_chi_breaks_its_sum_rule_says_so(good):
    flow = spoiled(good, solver="flow")
    with pytest.warns(kj.ValidityWarning, match="sum rule.*by 50%"):
        Script(replaced(flow, gamma=0.5 * flow.gamma)).run(good.model)


def test_the_chi_of_a_static_scheme_does_not_pass_as_physical(good):
    options = (*good.recipe.options, ("approximation", "static"))
    static = replaced(good, recipe=dataclasses.replace(good.recipe, options=options))
    assert static.Z == good.Z
    for read in (lambda: static.susceptibility("magnetic"), lambda: repr(static)):
        with pytest.warns(kj.ValidityWarning, match="not a physical χ"):
            read()


def test_a_bound_state_out_of_equilibrium_has_no_occupation():
    def doubts(eps_d):
        model = kj.Anderson(U=0.0, T=0.1, eps_d=eps_d, bias=1.0, bath=kj.Semicircle(2.0))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            kj.hartree(model, rung=1)
        return [str(x.message) for x in caught if x.category is kj.ValidityWarning]

    assert doubts(-0.5) == []
    (message,) = doubts(-1.5)  # ν = ε_d + Δ(ν) has the root −13/6, below the band
    assert "bound state near ν = -2.1" in message
