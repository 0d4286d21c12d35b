"""The approximations by their public names."""

from keldysh_jax.solvers.diagrammatic.methods import approximations, sbe

APPROXIMATIONS: dict[str, approximations.Approximation] = {
    "full": approximations.Approximation(),
    "K2": approximations.UpToK2(),
    "K1": approximations.OnlyK1(),
    "static": approximations.StaticFeedback(),
    "static_bare": approximations.BareStaticFeedback(),
    "second_order": approximations.SecondOrder(),
    "sbe": sbe.SBE(),
    "sbe_a": sbe.SBEa(),
    "sbe_b": sbe.SBEb(),
}
