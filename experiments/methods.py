"""Every method against the Bethe ansatz, at T = 0 and half filling: docs/which_method.md.

    python -m experiments.methods [--output FOLDER]

The curves are from Matsubara, which reaches further than the real axis. The output folder keeps
each method's figures, and a method that has some there is not run again.
"""

import argparse
import json
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import keldysh_jax as kj
from experiments.studies import exact
from experiments.studies.atlas import outcome
from experiments.studies.equilibrium import extrapolated_weight
from experiments.validation_page import markdown_table
from keldysh_jax.observables.samples import samples_of
from keldysh_jax.solvers.diagrammatic.accuracy import validity
from keldysh_jax.solvers.diagrammatic.grid.rungs import PRESETS

COUPLINGS = 0.1, 0.2, 0.3, 0.4, 0.5, 0.625, 0.75, 0.875, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0
"""The values of u = U/πΔ."""


class Method(NamedTuple):
    solver: Any
    options: dict[str, Any]
    chi_from: str = "K1"  # PT2 and the static scheme have no χ in their K₁


METHODS = {
    "PT2": Method(kj.pt2, {}, "vertex"),
    "static flow": Method(kj.flow, {"approximation": "static"}, "vertex"),
    "one loop": Method(kj.flow, {"loops": 1}),
    "two loops": Method(kj.flow, {"loops": 2}),
    "SBEb, two loops": Method(kj.flow, {"approximation": "sbe_b", "loops": 2}),
    "parquet": Method(kj.parquet, {}),
}


class Findings(NamedTuple):
    """What was measured of one method. The lists follow `COUPLINGS`, as far as it reaches."""

    Z: list[float]
    chi_m: list[float]  # times πΔ
    is_doubted: list[bool]  # whether the solution breaks an exact relation, and so warns
    real_axis: float  # the last u up to which Keldysh on rung 3 is resolved and not doubted
    seconds: float  # Keldysh at `draft` and u = 0.5, without compiling


def _scan(method: Method, **options: Any) -> list[kj.Solution]:
    """A solution for each of the `COUPLINGS`, up to the first that is refused."""
    solve = partial(method.solver, accuracy="draft", **method.options, **options)
    if method.solver is kj.flow:  # each layer of a Δ-flow is one coupling
        model, widths = kj.Anderson(U=np.pi * COUPLINGS[-1]), [COUPLINGS[-1] / u for u in COUPLINGS]
        try:
            return list(solve(model, save_at=widths, tolerance=3e-4).layers)
        except kj.ConvergenceError as refusal:
            return list(refusal.layers)
    found: list[kj.Solution] = []
    with suppress(kj.ConvergenceError):
        for u in COUPLINGS:
            if method.solver is kj.parquet:
                solve = partial(solve, initial=found[-1] if found else None, tolerance=1e-3)
            found.append(solve(kj.Anderson(U=np.pi * u)))
    return found


def _chi_m(solution: kj.Solution, method: Method) -> float:
    chi = solution.susceptibility("magnetic", method=method.chi_from)
    return float(np.pi * solution.model.typical_delta() * chi.real)


def _is_doubted(solution: kj.Solution) -> bool:
    return bool(validity.broken_relations(solution, samples_of(solution)))


def _last_good(is_good: list[bool]) -> float:
    """The last coupling before the first bad one."""
    return (0.0, *COUPLINGS)[[*is_good, False].index(False)]


def measure(method: Method) -> Findings:
    coarse, fine = (_scan(method, formalism="matsubara", rung=k) for k in (2, 4))
    fine = fine[: len(coarse)]
    real = _scan(method, rung=PRESETS["standard"].rung)
    timed = partial(method.solver, kj.Anderson(U=np.pi / 2), accuracy="draft", **method.options)
    timed()
    return Findings(
        Z=list(map(extrapolated_weight, coarse, fine)),
        chi_m=[_chi_m(x, method) for x in fine],
        is_doubted=list(map(_is_doubted, fine)),
        real_axis=_last_good([bool(x.resolved) and not _is_doubted(x) for x in real]),
        seconds=outcome(timed).seconds,
    )


def _reach(values: list[float], quantity: int, bound: float) -> float:
    """The last u up to which Z (quantity 0) or χ_m (1) stays within a relative bound."""
    truth = (exact.bethe_ansatz(u)[quantity] for u in COUPLINGS)
    return _last_good([abs(x / y - 1) <= bound for x, y in zip(values, truth, strict=False)])


def table(found: dict[str, Findings]) -> str:
    header = ["method", "Z to 1%", "Z to 10%", "χ_m to 1%", "χ_m to 10%", "real axis", "time"]
    lines = []
    for name, one in found.items():
        curves = enumerate((one.Z, one.chi_m))
        reaches = [_reach(values, k, bound) for k, values in curves for bound in (0.01, 0.1)]
        lines.append([name, *(f"{u:g}" for u in (*reaches, one.real_axis)), f"{one.seconds:.2g} s"])
    return markdown_table(header, lines)


def plot(found: dict[str, Findings], path: Path) -> None:
    """A hollow marker is a result that came with a warning."""
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    couplings = np.linspace(0, COUPLINGS[-1], 61)
    labels = "$Z$", r"$\pi\Delta\,\chi_\mathrm{m}$"
    for k, (ax, label) in enumerate(zip(figure.subplots(1, 2), labels, strict=True)):
        truth = np.array([exact.bethe_ansatz(u)[k] for u in couplings])
        ax.semilogy(couplings, truth, "k", linewidth=2, label="Bethe ansatz")
        for name, one in found.items():
            u = COUPLINGS[: len(one.Z)]
            (line,) = ax.plot(u, one[k], linewidth=1, label=name)
            faces = ["white" if x else line.get_color() for x in one.is_doubted]
            ax.scatter(u, one[k], 14, faces, edgecolors=line.get_color(), zorder=3)
        ax.set(xlabel="U / πΔ", ylabel=label)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("results/methods"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    for category in kj.ResolutionWarning, kj.ValidityWarning:  # each layer is judged here
        warnings.simplefilter("ignore", category)
    path = output / "methods.json"
    kept = json.loads(path.read_text()) if path.exists() else {}
    found = {name: Findings(*figures) for name, figures in kept.items()}
    for name, method in METHODS.items():
        if name not in found:
            found[name] = measure(method)
            print(name, found[name], flush=True)
            path.write_text(json.dumps(found))
    plot(found, output / "methods.png")
    print(table(found), end="")


if __name__ == "__main__":
    main()
