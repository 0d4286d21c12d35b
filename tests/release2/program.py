"""A user's program for release 2. Each part returns numbers, and the script prints them all."""

import contextlib
import json
import sys
import tempfile

import jax
import numpy as np

import keldysh_jax as kj
from experiments import dmft

NU = np.array([-2.0, -0.3, 0.1, 0.7, 5.0])
TINY = {
    "formalism": "matsubara",
    "accuracy": "draft",
    "grid": kj.Grid(n_omega=11, n_nu=7, n_sigma=11, order="cubic"),
}


def sweep():
    run = kj.sweep(
        kj.Anderson(U=1.0, T=0.1),
        {"U": [1.0, 1.2], "T": [0.1, 0.2]},
        observables=["double_occupancy"],
        save_vertex="none",
        tolerance=1e-9,
        **TINY,
    )
    with tempfile.TemporaryDirectory() as folder:
        kj.save(run, f"{folder}/result.h5")
        kj.write_columns(run.final, folder)
        data = kj.load(f"{folder}/result.h5").to_xarray(nu=[1.0], omega=[0.0])
    return {
        "Z": data.Z.transpose("U", "T").values,
        "double_occupancy": data.double_occupancy.sel(T=0.2).values,
        "map": kj.plot.map(run, "Z", x="U", y="T").collections[0].get_array().ravel(),
        "failures": len(run.failures),
    }


def noise():
    sol = kj.pt2(kj.Anderson(U=1.0, T=0.05, bias=2.0), accuracy="draft", rung=1)
    return {
        "current": sol.current(),
        "noise": sol.noise(),
        "rung": sol.recipe.rung,
        "resolved": int(sol.resolved),
    }


def double_dot():
    leads = kj.Lead([1, 0]), kj.Lead([0, 1])
    interaction = kj.DensityDensity([[0.6, 0.2], [0.2, 0.6]])
    levels = [[0.3, 0.7], [0.7, -0.4]]
    model = kj.Impurity(levels, interaction, [1, 0.5], T=0.2, bias=1.5, leads=leads)
    sol = kj.pt2(model, accuracy="draft")
    return {
        "self_energy": sol.self_energy(NU),
        "density_matrix": sol.density_matrix,
        "current": sol.current(),
    }


def hunds_coupling():
    def occupation(J):
        model = kj.Impurity([-0.8, -0.3], kj.Kanamori(1.0, J), T=0.3)
        return kj.hartree(model, accuracy="draft").occupation

    n, slope = jax.jvp(occupation, (0.2,), (1.0,))
    return {"occupation": n, "slope": slope}


def accuracy_as_a_number():
    sol = kj.pt2(kj.Anderson(U=1.0, T=0.05), accuracy=1e-3)
    return {"Z": sol.Z, "has_its_accuracy": int(sol.figures["error"] < 1e-3 and sol.errors.Z > 0)}


def baths():
    energies = np.linspace(-6, 6, 25)
    table = kj.TabulatedBath(energies, 1 - (energies / 6) ** 2, offset=0.1)
    return {
        name: kj.hartree(kj.Anderson(U=0.8, T=0.1, bath=bath), accuracy="draft").propagator(NU)
        for name, bath in {"band": kj.Band("lorentzian", 4.0), "table": table}.items()
    }


def fit():
    nu = np.linspace(-0.03, 0.05, 161)
    g = kj.pt2(kj.Anderson(U=0.009, delta=0.004, T=4e-4), accuracy="draft").propagator(nu - 0.003)
    values = 8 - 0.05 * np.imag(np.exp(0.7j) * g) / np.pi + 0.004 * np.sin(5000 * nu)
    guess = kj.Anderson(U=0.006, delta=0.006, T=4e-4)
    names = ["amplitude", "background", "slope", "shift", "fano", "U", "delta"]
    result = kj.fit(guess, nu, values, parameters=names, method="pt2")
    return result.parameters | {"curve": result.curve(nu[::40])}


def bethe_lattice():
    sol = dmft.solve(1.0, 0.05, "pt2", "draft", tolerance=1e-2)
    return {"Z": sol.Z, "self_energy": sol.self_energy(NU)}


PARTS = sweep, noise, double_dot, hunds_coupling, accuracy_as_a_number, baths, fit, bethe_lattice


def numbers(part):
    """Those of one part, with each as [real, imaginary]."""
    arrays = {name: np.asarray(x) for name, x in part().items()}
    return {name: [x.real.tolist(), x.imag.tolist()] for name, x in arrays.items()}


if __name__ == "__main__":
    assert kj.__version__ == "0.2.0"
    with contextlib.redirect_stdout(sys.stderr):
        printed = {part.__name__: numbers(part) for part in PARTS}
    print(json.dumps(printed))
