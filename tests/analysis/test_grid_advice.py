import warnings

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax.analysis.grid_advice import _midpoint_errors, resolution_warning


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_estimate_is_the_error_of_lagrange_interpolation(order):
    x = np.linspace(0, 1, 30) ** 1.2
    cell = 14
    stencil = x[cell - order // 2 + 1 :][:order]
    middle = (x[cell] + x[cell + 1]) / 2
    interpolated = np.polynomial.Polynomial.fit(stencil, np.exp(3 * stencil), order - 1)(middle)
    estimate = (_midpoint_errors(x, order) @ np.exp(3 * x))[cell]
    assert estimate == pytest.approx(np.exp(3 * middle) - interpolated, rel=0.1)


def test_the_presets_do_not_warn(half_filled, detuned, detuned_matsubara):
    assert [resolution_warning(x) for x in (half_filled, detuned, detuned_matsubara)] == [None] * 3


@pytest.mark.parametrize("scale", [1e-4, 1e3])
def test_a_badly_scaled_grid_warns_and_the_fitted_one_cures_it(scale):
    model = kj.Anderson(U=1.5, T=0.05)
    grid = kj.Grid(omega_scales=scale * np.array([0.2, 1, 5]))
    with pytest.warns(kj.ResolutionWarning, match="fitted_grid"):
        bad = kj.pt2(model, accuracy="draft", grid=grid)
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
