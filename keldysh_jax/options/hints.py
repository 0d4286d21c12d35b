"""Names from other codes. They are explained and never accepted, because conventions differ."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import NamedTuple, ParamSpec

from keldysh_jax._util.validation import nearest, shown
from keldysh_jax.errors import InputError

Arguments = ParamSpec("Arguments")


class Conversion(NamedTuple):
    theirs: str  # names, in lower case and with spaces between
    ours: str
    advice: str


_CONVERSIONS = (
    Conversion("beta β", "T", "give the temperature, T = 1/beta"),
    Conversion("temperature temp kt kbt", "T", "did you mean 'T'? It is the energy k_B·T"),
    Conversion(
        "mu μ chemical_potential",
        "eps_d",
        "the Fermi level is at 0, so for a term -mu·n give eps_d = -mu "
        "(half filling, mu = U/2, is the default); a lead has a mu of its own",
    ),
    Conversion(
        "ε_d ε epsilon epsilon_d eps ed e_d e0 eps0 eps_0 eps_f ef e_f e_imp level",
        "eps_d",
        "give eps_d, the level in H = eps_d·n + U·n↑n↓; "
        "if yours is 0 at half filling, eps_d is yours - U/2",
    ),
    Conversion(
        "vg v_g gate",
        "eps_d",
        "for a gate voltage Vg that raises the level and is 0 at half filling, "
        "give eps_d = Vg - U/2",
    ),
    Conversion(
        "gamma γ",
        "delta",
        "give the level's half-width, delta = πρV²: that is Gamma/2 if Gamma is the full width "
        "2πρV², as in KeldyshQFT, and Gamma if it is πρV², as in most NRG codes",
    ),
    Conversion(
        "δ hybridization hybridisation hyb",
        "delta",
        "give delta = -Im Δ(0) = πρV², the level's half-width, and any shape as bath",
    ),
    Conversion(
        "gamma_l gamma_r gammal gammar",
        "delta",
        "give delta, the sum of both leads' half-widths πρV², and their ratio as the couplings "
        "of leads",
    ),
    Conversion(
        "gamma γ delta δ",
        "coupling",
        "give coupling, of which only the ratio counts: the leads share the model's delta",
    ),
    Conversion(
        "h b h_z hz zeeman magnetic_field",
        "field",
        "give field, which puts the levels at eps_d ± field, with + for ↑: "
        "that is half the Zeeman splitting, g·μ_B·B/2",
    ),
    Conversion(
        "v",
        "bias",
        "for a voltage give bias = V, which puts the leads at ±V/2; "
        "for a hopping give delta = πρV²",
    ),
    Conversion(
        "voltage v_bias vsd v_sd", "bias", "give bias = eV, which puts the leads at ±bias/2"
    ),
    Conversion("d half_bandwidth", "half_width", "give half_width = D, for a band from -D to D"),
    Conversion(
        "w bandwidth band_width width",
        "half_width",
        "give half_width = W/2, for a band of full width W",
    ),
)


def conversion(typed: str, names: Collection[str]) -> str | None:
    """How to say with one of `names` what another code calls `typed`."""
    word = typed.strip().casefold().replace("-", "_").replace(" ", "_")
    for entry in _CONVERSIONS:
        if entry.ours in names and word in entry.theirs.split():
            return entry.advice
    return None


class UnknownArgument(InputError, TypeError):
    """Bad input, and also what Python raises for a keyword that a function does not have."""


def explains_names(init: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Let an `__init__` answer an unknown keyword with its conversion or a close spelling."""
    _, *names = inspect.signature(init).parameters
    owner = init.__qualname__.partition(".")[0]

    @functools.wraps(init)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> None:
        for typed in keywords:
            if typed not in names:
                guess = nearest(typed, names)
                otherwise = f"did you mean {guess!r}?" if guess else f"it takes {', '.join(names)}"
                hint = conversion(typed, names) or otherwise
                raise UnknownArgument(f"{owner} has no argument {shown(typed)}: {hint}")
        init(*arguments, **keywords)

    return checked
