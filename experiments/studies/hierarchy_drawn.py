"""The hierarchy's stated error on models that are drawn at random."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import keldysh_jax as kj
from experiments.studies.common import Record, Row, Study, below
from keldysh_jax.green.dressed import Green
from keldysh_jax.models.model import has_edges
from keldysh_jax.solvers.hierarchy.accuracy.level import solve_level
from keldysh_jax.solvers.hierarchy.accuracy.plan import Level

COUNT, AIM = 100, 1e-2
_NU = np.union1d(np.linspace(-60, 60, 6001) + 1e-4, np.linspace(-1, 1, 801))


def drawn(seed: int) -> kj.Anderson:
    """U from −5 to 20, both levels up to 3 beyond the Fermi level, and T from 0.02 to 5.

    Three in five have a bias of up to 20. Three in ten have a field of up to 2, three in ten a
    band with a half-width from 5 to 50, and one in five unequal leads.
    """
    rng = np.random.default_rng(seed)
    U = rng.uniform(-5, 20)
    numbers: dict[str, Any] = {
        "eps_d": -U / 2 + rng.uniform(-1, 1) * (abs(U) / 2 + 3),
        "T": 0.02 * 250 ** rng.random(),
        "bias": rng.uniform(0, 20) * (rng.random() < 0.6),
        "field": rng.uniform(0, 2) * (rng.random() < 0.3),
    }
    if rng.random() < 0.3:
        band = (kj.FlatBand, kj.Semicircle, kj.Lorentzian)[rng.integers(3)]
        numbers["bath"] = band(5 * 10 ** rng.random())
    if rng.random() < 0.2:
        numbers["leads"] = kj.Lead(coupling=rng.uniform(1, 5)), kj.Lead()
    return kj.Anderson(U=U, **numbers)


def distance(ours: Green, finer: Green) -> float:
    """The larger of the relative errors of Gᴿ and Σᴿ, as `accuracy` bounds them."""
    g, exact_g = (np.asarray(x(jnp.asarray(_NU)))[..., 1, 0] for x in (ours, finer))
    sigma, exact = (np.asarray(x.sigma(np.append(_NU, np.inf)))[..., 0, 1] for x in (ours, finer))
    scale = max(np.abs(exact - exact[:, -1:]).max(), 1.0)
    return max(
        np.abs(g - exact_g).max() / np.abs(exact_g).max(), np.abs(sigma - exact).max() / scale
    )


def compared(seed: int) -> Record:
    """One model at the default accuracy, against one more tier and one more mode.

    A band with edges gets two more modes, one for each end. After a warning or a refusal nothing is
    promised, so nothing is compared.
    """
    model = drawn(seed)
    figures: dict[str, float | str] = {name: float(x) for name, x in model.numbers().items()}
    del figures["delta"]
    figures["band"] = (
        f"{x.name} {x.half_width:.3g}" if isinstance(x := model.bath, kj.Band) else "wide"
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", kj.ResolutionWarning)
        try:
            solution = kj.heom(model)
        except kj.ConvergenceError:
            return Record(f"seed {seed}", figures | {"outcome": "refused"})
    modes, depth = solution.recipe.level.values()
    figures |= {"N": modes, "L": depth, "stated": float(solution.figures["error"])}
    if any(warning.category is kj.ResolutionWarning for warning in caught):
        return Record(f"seed {seed}", figures | {"outcome": "warned"})
    level = Level(modes + 1 + has_edges(model), depth + 1)
    finer = solve_level(model, level, AIM / 2, with_chi=False)
    found = max(
        distance(solution.g, Green(solution.g.model, finer.sigma)),
        np.abs(np.asarray(solution.occupation) - np.ravel(finer.density).real).max(),
        abs(float(solution.double_occupancy) - float(finer.responses.doubly_occupied[0])),
    )
    figures["solves of the finer level"] = float(finer.unconverged)
    return Record(f"seed {seed}", figures | {"found": found, "outcome": "solved"})


def hierarchy_drawn() -> Study:
    """100 random models at the default accuracy 1e-2, each against more modes and more depth."""
    errors = []
    for seed in range(COUNT):
        yield (record := compared(seed))
        if record.figures["outcome"] == "solved":
            errors.append((float(record.figures["found"]), float(record.figures["stated"])))
    yield Row("models within 1e-2 and without a warning", sum(x <= AIM for x, _ in errors), low=90)
    yield below("the largest ratio of found to stated error", max(x / y for x, y in errors), 2)
