"""What a user waits for. It needs public names alone, so that it can time any version.

    PYTHONPATH=CHECKOUT python experiments/studies/first_use.py TASK

It prints its figures as one line of JSON. The compilation cache is as the environment has it.
"""

import json
import math
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

BEGAN = time.perf_counter()
U, T = math.pi / 2, math.pi / 200

Figures = dict[str, float]


def _seconds(call: Callable[[], Any]) -> float:
    import jax

    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def _compiled(call: Callable[[], Any], repeats: int = 1) -> Figures:
    return {"first_run": _seconds(call), "seconds": min(_seconds(call) for _ in range(repeats))}


def example() -> Figures:
    """The README's."""
    import keldysh_jax as kj

    parquet, laps = kj.parquet, {"import": time.perf_counter() - BEGAN}
    found = []
    laps["solve"] = _seconds(
        lambda: found.append(parquet(kj.Anderson(U=1.5, delta=1.0, T=0.015), accuracy="draft"))
    )
    laps["print"] = _seconds(lambda: (str(found[0]), str(found[0].checks)))
    laps["plot"] = _seconds(lambda: kj.plot.spectral_function(found[0]))
    return laps | {"seconds": time.perf_counter() - BEGAN}


def parquet(accuracy: str, eps_d: str | None = None) -> Figures:
    import keldysh_jax as kj

    model = kj.Anderson(U=U, T=T, eps_d=None if eps_d is None else float(eps_d))
    repeats = {"draft": 5, "standard": 2, "fine": 1}[accuracy]
    return _compiled(lambda: kj.parquet(model, accuracy=accuracy), repeats)


def flow() -> Figures:
    import keldysh_jax as kj

    return _compiled(lambda: kj.flow(kj.Anderson(U=U, T=T), loops=3, accuracy="draft"))


def flow_error(*rungs: str) -> Figures:
    """The error of Σᴿ from the README's flow on some rungs, against the last of them."""
    import numpy as np

    import keldysh_jax as kj

    model, nu = kj.Anderson(U=U, T=T), 0.3 * np.sinh(np.linspace(-6, 6, 1201))
    *found, reference = (
        np.asarray(kj.flow(model, save_at=[4, 2], rung=int(rung)).final.self_energy(nu)) - U / 2
        for rung in rungs
    )
    errors = (abs(x - reference).max() / abs(reference).max() for x in found)
    return {f"rung {rung}": float(x) for rung, x in zip(rungs, errors, strict=False)}


def gradient() -> Figures:
    """dZ/dU of a one-loop flow."""
    import jax

    import keldysh_jax as kj

    def weight(U: jax.Array) -> jax.Array:
        return kj.flow(kj.Anderson(U=U, T=T), loops=1, accuracy="draft").final.Z

    return {"seconds": _seconds(lambda: jax.grad(weight)(U))}


def parquet_gradient() -> Figures:
    """Z and dZ/dU, within the user's own `jit`."""
    import jax

    import keldysh_jax as kj

    def weight(U: jax.Array) -> jax.Array:
        return kj.parquet(kj.Anderson(U=U, T=T), accuracy="draft").Z

    both = jax.jit(jax.value_and_grad(weight))
    return _compiled(lambda: both(U))


def refusal(solver: str) -> Figures:
    """Until parquet at U = πΔ, or a one-loop flow at U = 8Δ, gives up at `draft`."""
    import keldysh_jax as kj

    try:
        if solver == "parquet":
            kj.parquet(kj.Anderson(U=math.pi, T=math.pi / 100), accuracy="draft")
        else:
            kj.flow(kj.Anderson(U=8.0, T=0.008), loops=1, accuracy="draft")
    except kj.ConvergenceError as error:
        print(error, file=sys.stderr)
        return {"seconds": time.perf_counter() - BEGAN}
    raise SystemExit(f"{solver} was not refused")


def command(name: str, config: str, output: str) -> Figures:
    from keldysh_jax.cli.main import main

    if main([name, config, f"output={output}"]):
        raise SystemExit(f"the command {name} has failed")
    return {"seconds": time.perf_counter() - BEGAN}


def _hierarchy(model: Any, **options: Any) -> Figures:
    """Each repeat has a slightly different T, so that it fits its bath anew."""
    import keldysh_jax as kj

    found: list[Any] = []

    def solve() -> Any:
        found.append(kj.heom(model.with_numbers(T=model.T * (1 + 1e-6 * len(found))), **options))
        return found[-1]

    figures = {"first_run": _seconds(solve), "from_the_start": time.perf_counter() - BEGAN}
    figures["seconds"] = min(_seconds(solve) for _ in range(2))
    figures["double_occupancy"] = float(found[0].double_occupancy)
    return figures | {name: float(found[0].figures[name]) for name in ("modes", "depth", "error")}


def kondo(modes: str = "0", depth: str = "0") -> Figures:
    """U = 8Δ and T = 0.05Δ, to 1e-2 or on a given level, with the error estimate."""
    import keldysh_jax as kj

    model = kj.Anderson(U=8.0, T=0.05)
    return _hierarchy(model, modes=int(modes) or None, depth=int(depth) or None)


def lorentzian() -> Figures:
    """The model of `qutip_hierarchy.py`, to 1e-3."""
    import keldysh_jax as kj

    model = kj.Anderson(U=5.0, eps_d=-2.0, T=0.2, bath=kj.Lorentzian(10.0))
    return _hierarchy(model, accuracy=1e-3)


def vertex() -> Figures:
    """The exact vertex at U = 8Δ and T = 0.1Δ to 3%, and then a slice of 100 × 100 points."""
    import numpy as np

    import keldysh_jax as kj

    solution = kj.heom(kj.Anderson(U=8.0, T=0.1), vertex=True, accuracy=0.03)
    figures, nu = {"seconds": time.perf_counter() - BEGAN}, np.linspace(-10, 10, 100)
    figures["slice"] = _seconds(lambda: solution.vertex(0.0, nu[:, None], nu, "t"))
    return figures | {x: float(solution.figures[x]) for x in ("modes", "depth", "vertex_error")}


def dmft() -> Figures:
    """The half-filled Bethe lattice at U = 2D and T = 0.05D, to 2e-2."""
    import keldysh_jax as kj

    return _compiled(lambda: kj.dmft(kj.BetheLattice(1.0), U=2.0, T=0.05, accuracy=2e-2).Z)


def ladders() -> Figures:
    """The doped square lattice from nothing: χ_m at 19 q and 9 ω, and then the corrected σ(Ω)."""
    import numpy as np

    import keldysh_jax as kj

    state = kj.dmft(kj.SquareLattice(), U=8.0, T=0.5, filling=0.85, accuracy=2e-2)
    kj.plot.susceptibility(state, "magnetic", np.linspace(0.1, 2.5, 9), path="GXMG", points=6)
    path = time.perf_counter() - BEGAN
    return {"path": path, "conductivity": _seconds(lambda: state.vertex_corrections(0.0))}


def orbitals(count: str) -> Figures:
    """Kanamori orbitals whose levels are 0.3 to 0.5 above half filling; one is an `Anderson`."""
    import keldysh_jax as kj

    n, model = int(count), kj.Anderson(U=1.0, T=0.1, eps_d=-0.2)
    levels = [0.3 + 0.1 * a - n / 2 for a in range(n)]
    chosen = model if n == 1 else kj.Impurity(levels, kj.Kanamori(U=1.0, J=0.2), T=0.1)
    found: list[Any] = []
    figures = _compiled(lambda: found.append(kj.parquet(chosen, accuracy="draft")), 4 - n)
    return figures | {"rung": found[0].recipe.rung, "sweeps": int(found[0].figures["iterations"])}


def peak_bytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


TASKS: dict[str, Callable[..., Figures]] = {
    f.__name__: f
    for f in (
        example,
        parquet,
        flow,
        flow_error,
        gradient,
        parquet_gradient,
        refusal,
        command,
        orbitals,
        kondo,
        lorentzian,
        vertex,
        dmft,
        ladders,
    )
}

if __name__ == "__main__":
    task, *arguments = sys.argv[1:]
    print(json.dumps(TASKS[task](*arguments) | {"peak_bytes": peak_bytes()}))
