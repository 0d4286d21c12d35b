"""Checks of models and options, shared by the Python API and the configs.

Each check raises `InputError` with one line that names the cause and the fix. A numeric argument
of None is not known (a JAX tracer) or left at its default, and whatever needs it is skipped.
"""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from keldysh_jax.errors import InputError

FORMALISMS = ("keldysh", "matsubara")
ACCURACIES = ("draft", "standard", "fine")
PARQUET_APPROXIMATIONS = ("full", "K2", "K1")
ONE_LOOP_APPROXIMATIONS = ("static", "static_bare", "second_order")
APPROXIMATIONS = (*PARQUET_APPROXIMATIONS, *ONE_LOOP_APPROXIMATIONS, "sbe", "sbe_a", "sbe_b")
REGULATORS = ("delta", "interaction", "temperature", "frequency")
REGULATOR_SHAPES = ("linear", "quadratic")
SDE_FORMS = ("average", "a", "p", "t")
STENCIL_NODES = {"linear": 2, "cubic": 4, "quintic": 6}
ORDERS = tuple(STENCIL_NODES)
MAPS = ("atan", "keldyshqft")


def shown(value: object) -> str:
    """A value as a message quotes it: short, and on one line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def nearest(word: str, options: Iterable[str], cutoff: float = 0.0) -> str | None:
    """The option most like `word` in any case, if one is at least `cutoff` (0 to 1) alike."""
    spelling = {option.casefold(): option for option in options}
    matches = difflib.get_close_matches(word[:60].casefold(), spelling, n=1, cutoff=cutoff)
    return spelling[matches[0]] if matches else None


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """The canonical spelling of the option that `value` names. Case and - for _ do not matter."""
    guess = None
    if isinstance(value, str):
        for option in options:
            if value.strip().casefold().replace("-", "_") == option.casefold():
                return option
        guess = nearest(value, options, cutoff=0.5)
    hint = f"; did you mean {guess!r}?" if guess else ""
    raise InputError(f"{name} must be one of {', '.join(options)}, not {shown(value)}{hint}")


def _unwrapped(value: Any) -> Any:
    """The Python scalar inside a NumPy scalar or an array without axes."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def number(
    name: str, value: object, *, minimum: float | None = None, above: float | None = None
) -> None:
    """Require a finite real number that is at least `minimum` and greater than `above`."""
    if value is None:
        return
    x = _unwrapped(value)
    if isinstance(x, bool) or not isinstance(x, numbers.Real):
        raise InputError(f"{name} must be a real number, not {shown(x)}")
    try:
        real = float(x)
    except OverflowError:
        real = math.inf
    if not math.isfinite(real):
        raise InputError(f"{name} must be a finite number, not {real}")
    if minimum is not None and real < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, not {real:.12g}")
    if above is not None and real <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {real:.12g}")


def integer(name: str, value: object, *, minimum: int) -> None:
    """Require an integer that is at least `minimum`."""
    if value is None:
        return
    n = _unwrapped(value)
    if isinstance(n, bool) or not isinstance(n, int):
        raise InputError(f"{name} must be an integer, not {shown(n)}")
    if n < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {n}")


def _numbers(name: str, values: Any, *, above: float | None = None) -> None:
    """Require a list, tuple or array of numbers."""
    if not isinstance(values, list | tuple | range) and getattr(values, "ndim", None) != 1:
        raise InputError(f"{name} must be a list of numbers, such as [4, 2], not {shown(values)}")
    for value in values:
        number(f"each of {name}", value, above=above)


def check_model(
    *,
    U: float | None,
    delta: float | None,
    T: float | None,
    eps_d: float | None,
    field: float | None,
    bias: float | None,
) -> None:
    """The model's parameters. U may have either sign."""
    for name, value in {"U": U, "eps_d": eps_d, "field": field, "bias": bias}.items():
        number(name, value)
    number("delta", delta, minimum=0)
    number("T", T, minimum=0)


def check_lead(*, coupling: float | None, mu: float | None, T: float | None) -> None:
    """One lead's parameters."""
    number("a lead's coupling", coupling, above=0)
    number("a lead's mu", mu)
    number("a lead's T", T, minimum=0)


def check_formalism(
    *, formalism: str, delta: float | None, T: float | None, equilibrium: bool
) -> None:
    """Whether the formalism can describe the model."""
    if choice("formalism", formalism, FORMALISMS) == "keldysh":
        if delta is not None and delta <= 0:
            raise InputError(
                f"the keldysh formalism needs delta > 0, not {delta:g}: "
                "raise delta, or use formalism matsubara with T > 0 for the isolated atom"
            )
    elif not equilibrium:
        raise InputError(
            "the matsubara formalism needs equilibrium (no bias, and leads at mu = 0 and at the "
            "model's T): use formalism keldysh"
        )
    elif delta is not None and T is not None and delta <= 0 and T <= 0:
        raise InputError("the propagator is singular at delta = 0 and T = 0: raise delta or T")


def check_grid(
    *,
    n_omega: int | None,
    n_nu: int | None,
    n_sigma: int | None,
    order: str | None,
    omega_scales: Sequence[float] | None,
    nu_scales: Sequence[float] | None,
) -> None:
    """Point counts are odd, so that 0 is a grid point, and hold the interpolation's stencil."""
    order = "cubic" if order is None else choice("order", order, ORDERS)
    p = STENCIL_NODES[order]
    counts = ("n_omega", n_omega, 2 * p + 3), ("n_nu", n_nu, p + 1), ("n_sigma", n_sigma, 2 * p + 3)
    for name, count, least in counts:
        integer(name, count, minimum=1)
        if count is not None and count < least:
            raise InputError(
                f"{name} must be at least {least} for {order} interpolation, not {count}"
            )
        if count is not None and count % 2 == 0:
            raise InputError(
                f"{name} must be odd, so that 0 is a grid point: use {count + 1}, not {count}"
            )
    for name, scales in {"omega_scales": omega_scales, "nu_scales": nu_scales}.items():
        if scales is not None:
            _numbers(name, scales, above=0)
            if len(scales) == 0:
                raise InputError(f"{name} is empty: give a positive number, or leave it out")


def check_parquet(
    *, approximation: str, tolerance: float | None, max_iterations: int | None
) -> None:
    """The options of the parquet solver."""
    approximation = choice("approximation", approximation, APPROXIMATIONS)
    if approximation not in PARQUET_APPROXIMATIONS:
        raise InputError(
            f"approximation {approximation} exists only for flows: parquet takes full, K2 or K1"
        )
    number("tolerance", tolerance, above=0)
    integer("max_iterations", max_iterations, minimum=1)


def check_flow(
    *,
    formalism: str,
    approximation: str,
    loops: int | str | None,
    katanin: bool,
    self_energy_corrections: bool,
    self_energy_iterations: int | None,
    self_energy_rtol: float | None,
    self_energy_atol: float | None,
    loop_tolerance: float | None,
    tolerance: float | None,
    max_steps: int | None,
) -> None:
    """The options of a flow, and whether they go together."""
    choice("formalism", formalism, FORMALISMS)
    approximation = choice("approximation", approximation, APPROXIMATIONS)
    switches = {"katanin": katanin, "self_energy_corrections": self_energy_corrections}
    for name, switch in switches.items():
        if not isinstance(_unwrapped(switch), bool):
            raise InputError(f"{name} must be true or false, not {shown(switch)}")
    n = _unwrapped(loops)
    infinite = isinstance(n, str) and n == "inf"
    if not (n is None or infinite or (type(n) is int and n >= 1)):
        raise InputError(f"loops must be an integer of at least 1, or 'inf', not {shown(n)}")
    integer("self_energy_iterations", self_energy_iterations, minimum=1)
    number("self_energy_rtol", self_energy_rtol, minimum=0)
    number("self_energy_atol", self_energy_atol, minimum=0)
    number("loop_tolerance", loop_tolerance, minimum=0)
    number("tolerance", tolerance, above=0)
    integer("max_steps", max_steps, minimum=1)

    multiloop = n not in (None, 1)
    if multiloop and approximation in ONE_LOOP_APPROXIMATIONS:
        raise InputError(f"approximation {approximation} has one loop: set loops to 1, not {n}")
    if infinite and approximation not in PARQUET_APPROXIMATIONS:
        raise InputError(
            f"loops 'inf' needs approximation full, K2 or K1: give {approximation} a number of "
            "loops"
        )
    if multiloop and not katanin:
        raise InputError(
            "a multiloop flow needs the full derivative of G: set katanin to true, or loops to 1"
        )
    if infinite and not self_energy_corrections:
        raise InputError(
            "loops 'inf' includes the self-energy corrections: set self_energy_corrections to "
            "true, or give a number of loops"
        )
    if approximation == "second_order" and not katanin:
        raise InputError(
            "approximation second_order needs the full derivative of G: set katanin to true"
        )


def check_regulator(
    *, regulator: str, formalism: str, start: float | None, shape: str | None, T: float | None
) -> None:
    """Whether the regulator suits the formalism and the model."""
    regulator = choice("regulator", regulator, REGULATORS)
    formalism = choice("formalism", formalism, FORMALISMS)
    shape = "linear" if shape is None else choice("shape", shape, REGULATOR_SHAPES)
    number("start", start, above=0)
    if regulator == "interaction" and start is not None and start >= 1:
        raise InputError(
            f"the interaction flow rises from start to 1, so start must be below 1, not {start:g}: "
            "try 0.1"
        )
    if regulator == "frequency" and shape == "quadratic" and formalism != "matsubara":
        raise InputError(
            "the quadratic frequency regulator is not causal on the real axis: "
            "use shape linear, or formalism matsubara"
        )
    if regulator == "temperature" and T is not None and T <= 0:
        raise InputError("the temperature flow needs T > 0: raise T, or use another regulator")


def flow_span(
    *, regulator: str, start: float | None, U: float | None, delta: float | None, T: float | None
) -> tuple[float | None, float | None]:
    """The first and the last value of the flow parameter Λ. Each is None if it is not known."""
    regulator = choice("regulator", regulator, REGULATORS)
    if regulator == "interaction":
        return start, 1.0
    first = None if start is None or U is None else start * abs(U)
    return first, {"delta": delta, "temperature": T, "frequency": 0.0}[regulator]


def check_span(
    *,
    first: float | None,
    last: float | None,
    save_at: Sequence[float | None] | None,
    descending: bool,
    start: float | None = None,
) -> None:
    """The flow runs the right way and passes each `save_at`, to within rounding (1e-12).

    With `start`, the message gives the smallest start that would do; without it, the factor.
    """
    save_at = () if save_at is None else save_at
    _numbers("save_at", save_at)
    if descending and first is not None and first == 0:
        raise InputError(
            "the flow begins at start * |U|, which is 0 for U = 0: "
            "use the interaction regulator, or parquet"
        )
    if first is None or last is None:
        return
    if descending and first <= last:
        factor = last / first
        fix = f"by more than a factor {factor:.6g}"
        if start is not None:
            fix = f"above {start * factor:.6g}"
        raise InputError(
            f"the flow must begin above its end {last:.6g}, but start * |U| is {first:.6g}: "
            f"raise start {fix}"
        )
    low, high = sorted((first, last))
    for value in save_at:
        if value is not None and not low * (1 - 1e-12) <= value <= high * (1 + 1e-12):
            raise InputError(
                f"save_at {value:.12g} is outside the flow, which runs from {first:.12g} to "
                f"{last:.12g}: choose a value between them"
            )
