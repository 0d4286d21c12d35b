"""The hierarchy's stated error on models that are drawn at random."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import keldysh_jax as kj
from experiments.studies.common import Record, Row, Study, below
from keldysh_jax.models.model import has_edges
from keldysh_jax.solvers.hierarchy.accuracy.level import solve_level
from keldysh_jax.solvers.hierarchy.accuracy.plan import Level
from keldysh_jax.solvers.hierarchy.size import unknowns

COUNT, AIM = 100, 1e-2
_MOST_UNKNOWNS, _FEW_MODES = 500_000, 6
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


def _results(model: kj.Anderson, level: Level) -> tuple[np.ndarray, np.ndarray]:
    """Σᴿ of each spin, with ν = ∞ last, and n↑, n↓ and the double occupancy."""
    outcome = solve_level(model, level, AIM, with_chi=False)
    assert outcome.unconverged < AIM / 4
    sigma = np.asarray(outcome.sigma(np.append(_NU, np.inf)))[..., 0, 1]
    return sigma, np.append(np.real(outcome.density), outcome.responses.doubly_occupied)


def _finer(model: kj.Anderson, modes: int, depth: int) -> tuple[tuple[np.ndarray, ...], str]:
    """The results with one more tier and one more mode, or one more for each end of a band.

    If that level is too large, the next tier's change is found with few modes, and added.
    """
    more = modes + 1 + has_edges(model)
    if unknowns(1, more, depth + 1) <= _MOST_UNKNOWNS:
        return _results(model, Level(more, depth + 1)), "one level"
    few = min(modes, _FEW_MODES)
    levels = Level(more, depth), Level(few, depth + 1), Level(few, depth)
    parts = zip(*(_results(model, level) for level in levels), strict=True)
    return tuple(a + b - c for a, b, c in parts), "three levels"


def distance(solution: kj.Solution, exact: np.ndarray, occupations: np.ndarray) -> float:
    """The largest of the errors of Gᴿ, Σᴿ and the occupations, as `accuracy` bounds them."""
    g = np.asarray(solution.g(jnp.asarray(_NU)))[..., 1, 0]
    change = exact - np.asarray(solution.sigma(np.append(_NU, np.inf)))[..., 0, 1]
    exact_g = 1 / (1 / g - change[:, :-1])
    return max(
        np.abs(g - exact_g).max() / np.abs(exact_g).max(),
        np.abs(change).max() / max(np.abs(exact - exact[:, -1:]).max(), 1.0),
        np.abs(np.append(solution.occupation, solution.double_occupancy) - occupations).max(),
    )


def compared(seed: int) -> Record:
    """One model at the default accuracy, against more modes and more depth.

    After a warning or a refusal nothing is promised, so nothing is compared.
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
    finer, figures["finer"] = _finer(model, modes, depth)
    found = distance(solution, *finer)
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
