import dataclasses
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import keldysh_jax as kj
from keldysh_jax._util.checkpoint_folder import Record
from keldysh_jax._util.monitor import Monitor
from keldysh_jax._util.tracing import as_arrays
from keldysh_jax.api.fit.line_shape import LineShape, Spectrum, best_line_shape
from keldysh_jax.numerics.least_squares import covariance_of, doubts, minimise

NU = np.linspace(-0.03, 0.05, 161)  # in volts
MODEL = {"U": 0.009, "delta": 0.004}
SHAPE = {"amplitude": 5e-11, "background": 8e-9, "slope": 4e-9, "shift": 0.003, "fano": -2.2}
NOISE = 4e-12


def measured(g, amplitude, background, slope, fano, **_):
    resonance = np.cos(fano) * g.imag + np.sin(fano) * g.real
    return background + slope * NU - amplitude * resonance / np.pi


def retarded(nu, broadening=0.0):
    return 1 / (nu + 0.002j)


@pytest.mark.parametrize("seed", range(8))
def test_the_line_shape_needs_no_starting_values(seed):
    random = np.random.default_rng(seed)
    size = 10 ** random.uniform(-15, 6)
    truth = LineShape(
        amplitude=size,
        background=300 * size * random.normal(),
        slope=1e3 * size * random.normal(),
        shift=random.uniform(-0.02, 0.04),
        fano=random.uniform(-3, 3),
    )

    values = measured(retarded(NU - truth.shift), **truth._asdict())
    data = Spectrum(NU, values, np.array(1.0))
    found = best_line_shape(tuple(SHAPE), retarded, data, as_arrays(data.units(0.002)), 0.0)
    np.testing.assert_allclose(found, truth, rtol=1e-6)


def test_a_large_residual_does_not_make_the_steps_zig_zag():
    def point(x, _=None):
        """At its minimum t = 0, plain Gauss–Newton steps shrink by only 5% each."""
        t = x[0] + 1.3
        residual = np.array([t + 1, -0.95 * t**2 + t - 1])
        jacobian = np.array([[1], [-1.9 * t + 1]])
        return SimpleNamespace(
            t=t, residual=residual, jacobian=jacobian, chi_squared=residual @ residual
        )

    best, steps = minimise(point, point([0.0]), lambda _: 1e-4, 40, lambda *_: None)
    assert abs(best.t) < 1e-3 and steps <= 10


@pytest.mark.parametrize("wall", [0.9, 0.5])
def test_a_failed_solve_shortens_the_step(wall):
    def point(x, _=None):
        """The minimum is at 0.8, and Gauss–Newton steps go beyond it."""
        residual, jacobian = np.exp(3 * x) - np.exp(2.4), 3 * np.exp(3 * x)[None]
        failed.append(x[0] > wall)
        found = SimpleNamespace(x=x[0], residual=residual, jacobian=jacobian)
        found.chi_squared = residual @ residual
        return None if failed[-1] else found

    failed = []
    arguments = point, point(np.zeros(1)), lambda _: 1e-8, 100, lambda *_: None
    if wall < 0.8:
        with pytest.raises(kj.ConvergenceError, match="stuck"):
            minimise(*arguments)
    else:
        assert minimise(*arguments)[0].x == pytest.approx(0.8, abs=1e-4) and any(failed)


def test_parameters_that_cannot_be_told_apart_are_named():
    x = np.linspace(1, 2, 50)
    with pytest.raises(kj.ConvergenceError, match="a and c, which cannot be told apart"):
        covariance_of(np.stack([x, x**2, 2 * x], 1), "abc")
    with pytest.raises(kj.ConvergenceError, match="do not determine b: "):
        covariance_of(np.stack([x, 0 * x], 1), "ab")
    nearly = np.stack([x, np.sin(20 * x), x**1.01], 1)
    covariance = covariance_of(nearly, "abc")
    np.testing.assert_allclose(covariance @ nearly.T @ nearly, np.eye(3), atol=1e-8)
    (doubt,) = doubts(covariance, "abc")
    assert doubt.startswith("a and c cannot be told apart")
    assert doubts(np.diag([1e-4, 4.0]), "ab") == ["the data hardly determine b: hold it fixed"]


@pytest.fixture(scope="module")
def values():
    g = kj.pt2(kj.Anderson(T=4e-4, **MODEL), accuracy="draft").propagator(NU - SHAPE["shift"])
    return measured(np.asarray(g), **SHAPE) + NOISE * np.random.default_rng(0).normal(size=NU.size)


def fitted(values, errors=None, *, parameters=(*SHAPE, *MODEL), **options):
    guess = kj.Anderson(U=0.006, delta=0.006, T=4e-4)
    return kj.fit(guess, NU, values, errors, parameters=parameters, method="pt2", **options)


@pytest.mark.slow
@pytest.mark.parametrize("errors", [None, NOISE])
def test_a_measurement_gives_back_its_parameters_in_a_few_steps(values, errors):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result = fitted(values, errors)
    assert list(result.parameters) == [*SHAPE, *MODEL] and result.steps <= 6
    for name, value in (SHAPE | MODEL).items():
        deviation = result.uncertainties[name]
        assert abs(result.parameters[name] - value) < 3 * deviation < 0.05 * abs(value), name
    assert type(result.model) is kj.Anderson and result.model.eps_d == -result.model.U / 2
    assert np.std(result.curve(NU) - values) == pytest.approx(NOISE, rel=0.15, abs=0)
    assert result.chi_squared * (1 if errors else NOISE**-2) == pytest.approx(len(NU), rel=0.3)


@pytest.mark.slow
def test_a_curve_that_cannot_match_still_settles_and_too_few_steps_are_said(values):
    with pytest.warns(UserWarning, match="hardly determine U"):
        result = fitted(values, parameters=["U", "delta", "amplitude", "background", "fano"])
    assert result.steps <= 12 and np.std(result.curve(NU) - values) > 3 * NOISE
    with pytest.raises(kj.ConvergenceError, match="did not settle in 1 steps"):
        fitted(values, max_steps=1)


@pytest.mark.slow
def test_the_line_shape_alone_can_be_fitted(values):
    result = kj.fit(kj.Anderson(T=4e-4, **MODEL), NU, values, parameters=[*SHAPE], method="pt2")
    assert result.steps == 0
    assert result.parameters == pytest.approx(SHAPE, rel=0.02, abs=0)


@pytest.mark.slow
def test_errors_that_are_far_too_small_are_said(values):
    with pytest.warns(kj.ValidityWarning, match="χ² is .*, where about 154 is expected"):
        fitted(values, NOISE / 2)


class Stopping(Monitor):
    """Keeps the last record, and ends a fit after its first step."""

    record = None

    def load_record(self, stage):
        return self.record

    def save_record(self, stage, step, content):
        self.record = Record(step, content)
        if step == 1:
            raise KeyboardInterrupt


@pytest.mark.slow
def test_a_resumed_fit_stays_half_filled_and_ends_where_an_uninterrupted_one_does(values):
    monitor = Stopping()
    with pytest.raises(KeyboardInterrupt):
        fitted(values, progress=monitor)
    resumed, whole = fitted(values, progress=monitor), fitted(values)
    assert resumed.model.eps_d == -resumed.model.U / 2 and resumed.steps == monitor.record.step
    for name, value in whole.parameters.items():
        assert abs(resumed.parameters[name] - value) < 0.1 * whole.uncertainties[name], name


@pytest.mark.slow
def test_a_resonance_is_recovered_from_under_a_wider_broadening():
    T, broadening, step = 4e-4, 0.005, 1e-4
    truth = kj.pt2(kj.Anderson(T=T, **MODEL), accuracy="draft")
    offsets = step * np.arange(-400, 401)
    gaussian = np.exp(-((offsets / broadening) ** 2) / 2) / (np.sqrt(2 * np.pi) * broadening)
    kernel = step**2 * np.convolve(gaussian, 1 / (4 * T * np.cosh(offsets / (2 * T)) ** 2), "same")
    clean = np.asarray(truth.spectral_function(NU[:, None] - offsets)) @ kernel
    noise = 1e-4 * clean.max()
    values = clean + noise * np.random.default_rng(0).normal(size=NU.size)

    options = {"parameters": [*MODEL, "broadening"], "thermal": True}
    result = fitted(values, noise, **options)
    for name, value in (MODEL | {"broadening": broadening}).items():
        assert abs(result.parameters[name] - value) < 3 * result.uncertainties[name] < 0.03 * value
    assert np.abs(result.curve(NU) - clean).max() < noise
    held = dataclasses.replace(result, solution=truth, parameters={}, broadening=broadening)
    np.testing.assert_allclose(held.curve(NU), clean, atol=1e-5 * clean.max())

    too_sharp = kj.pt2(kj.Anderson(T=T / 10, **MODEL), accuracy="draft").spectral_function(NU)
    with pytest.raises(kj.ConvergenceError, match="no broader than the model"):
        fitted(too_sharp, noise, **options)


def test_bad_input_is_refused_before_any_solve():
    for message, arguments, parameters in [
        ("same length", (NU, NU[1:]), "U"),
        ("NaN", (NU, NU * np.nan), "U"),
        ("greater than 0", (NU, NU, 0.0), "U"),
        ("more than 2 data points", (NU[:2], NU[:2]), ["U", "fano"]),
        ("Gamma/2", (NU, NU), ["Gamma"]),
    ]:
        with pytest.raises(kj.InputError, match=message):
            kj.fit(kj.Anderson(U=1), *arguments, parameters=parameters)
