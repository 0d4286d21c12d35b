import warnings

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.solvers.diagrammatic.vertex.smoothness import _midpoint_errors


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_estimate_is_the_error_of_lagrange_interpolation(order):
    x = np.linspace(0, 1, 30) ** 1.2
    cell = 14
    stencil = x[cell - order // 2 + 1 :][:order]
    middle = (x[cell] + x[cell + 1]) / 2
    interpolated = np.polynomial.Polynomial.fit(stencil, np.exp(3 * stencil), order - 1)(middle)
    estimate = (_midpoint_errors(x, order) @ np.exp(3 * x))[cell]
    assert estimate == pytest.approx(np.exp(3 * middle) - interpolated, rel=0.1)


def test_the_presets_need_no_second_rung(half_filled, standard, detuned, detuned_matsubara):
    solutions = half_filled, standard, detuned, detuned_matsubara
    assert [x.recipe.rung for x in solutions] == [1, 3, 1, 1]
    assert all(x.resolved and x.errors is None for x in solutions)


def test_the_estimate_of_draft_is_its_distance_from_standard(half_filled, standard):
    nu = np.sinh(np.linspace(-5, 5, 401)) / 3
    draft, better = (np.asarray(x.self_energy(nu)) - x.model.U / 2 for x in (half_filled, standard))
    true = np.abs(draft - better).max() / np.abs(better).max()
    assert true / 2 < half_filled.figures["error"] < 10 * true


@pytest.mark.parametrize("scale", [1e-4, 1e3])
def test_a_badly_scaled_grid_warns_and_the_fitted_one_cures_it(scale):
    model = kj.Anderson(U=1.5, T=0.05)
    grid = kj.Grid(omega_scales=scale * np.array([0.2, 1, 5]))
    with pytest.warns(kj.ResolutionWarning, match="fitted_grid"):
        bad = kj.pt2(model, accuracy="draft", grid=grid, rung=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", kj.ResolutionWarning)
        better = kj.pt2(model, accuracy="draft", grid=bad.fitted_grid())
    assert better.checks["fdt_sigma"].passed


def test_fitted_scales_follow_the_solution(half_filled, detuned):
    grid = half_filled.fitted_grid(n_nu=21)
    assert grid.n_nu == 21
    assert grid.omega_scales[1] == pytest.approx(0.88, abs=0.01)  # ZΔ
    assert grid.omega_scales[0] < detuned.fitted_grid().omega_scales[0]
    with pytest.raises(kj.InputError, match="nodes is no argument"):
        half_filled.fitted_grid(nodes=3)
