"""The models on which accuracy is measured.

Unless its name says otherwise a model has Δ = 1, U = 2, T = 0.05, a wide band and ε = 0, where
ε = ε_d + U/2.
"""

from typing import Any

import numpy as np

import keldysh_jax as kj


def model(U: float = 2.0, T: float = 0.05, eps: float = 0.0, **others: Any) -> kj.Anderson:
    return kj.Anderson(U=U, T=T, eps_d=eps - U / 2, **others)


def gapped_band() -> kj.TabulatedBath:
    """A flat band from −10 to 10, with a gap from −0.5 to 0.5."""
    nu = np.array([0.4999, 0.5, 10.0])
    return kj.TabulatedBath(np.append(-nu, nu), np.tile([0, 1, 1], 2))


def stepped_band() -> kj.TabulatedBath:
    """A band from −4 to 4 that steps from 1.4 to 0.6 at the Fermi level, on a logarithmic mesh."""
    nu = np.geomspace(1e-6, 4, 200)
    return kj.TabulatedBath(np.append(-nu, nu), np.repeat([1.4, 0.6], len(nu)))


def core() -> dict[str, kj.Anderson]:
    """Ordinary models, on which the presets keep their promise."""
    return {
        "U = π/2, T = 0.01U": model(np.pi / 2, np.pi / 200),
        "U = 2.4, T = 0.024": model(2.4, 0.024),
        "T = 0": model(T=0.0),
        "T = 10": model(T=10.0),
        "T = 300": model(T=300.0),
        "U = −2, ε = 1": model(-2.0, eps=1.0),
        "ε = 1": model(eps=1.0),
        "ε = 2": model(eps=2.0),
        "ε = 3": model(eps=3.0),
        "ε = −3, T = 0": model(T=0.0, eps=-3.0),
        "V = 2": model(bias=2.0),
        "V = 10": model(bias=10.0),
        "V = 6, ε = 3": model(eps=3.0, bias=6.0),
        "V = 3, leads 1 : 4 at T = 0.05 and 0.5": model(
            bias=3.0, leads=(kj.Lead(1.0), kj.Lead(4.0, T=0.5))
        ),
        "h = 0.5": model(field=0.5),
        "h = 2": model(field=2.0),
        "U = 1.5, FlatBand(10)": model(1.5, bath=kj.FlatBand(10)),
        "U = 1.5, Lorentzian(3)": model(1.5, bath=kj.Lorentzian(3)),
        "U = 1.5, ε = 1, Semicircle(5)": model(1.5, eps=1.0, bath=kj.Semicircle(5)),
    }


def hard() -> dict[str, kj.Anderson]:
    """Models with structure far out, or close to the limit of the method."""
    return {
        "U = 2.8, T = 0.028": model(2.8, 0.028),
        "U = 3, ε = 4, T = 0": model(3.0, 0.0, 4.0),
        "ε = 5": model(eps=5.0),
        "ε = −8": model(eps=-8.0),
        "ε = 15": model(eps=15.0),
        "V = 30": model(bias=30.0),
        "V = 100": model(bias=100.0),
        "V = 1000, leads 3 : 7": model(bias=1000.0, leads=(kj.Lead(3.0), kj.Lead(7.0))),
        "h = 5": model(field=5.0),
        "U = 1, T = 0.1, Semicircle(2)": model(1.0, 0.1, bath=kj.Semicircle(2)),
        "U = 0.5, ε_d = −2, Semicircle(2)": model(0.5, eps=-1.75, bath=kj.Semicircle(2)),
        "U = 0.5, ε = −0.2, a band with a gap": model(0.5, eps=-0.2, bath=gapped_band()),
        "U = 0.5, ε = −0.2, a band with a step": model(0.5, eps=-0.2, bath=stepped_band()),
    }


def drawn(seed: int, count: int) -> dict[str, kj.Anderson]:
    """Wide-band models at random, every second one with a bias."""
    generator, found = np.random.default_rng(seed), {}
    for k in range(count):
        U, eps, bias = generator.uniform([-2.2, -5, 0], [2.2, 5, 12]).round(2).tolist()
        T, bias = float(f"{10 ** generator.uniform(-3, 1):.2g}"), bias * (k % 2)
        found[f"U = {U}, T = {T}, ε = {eps}, V = {bias:g}"] = model(U, T, eps, bias=bias)
    return found
