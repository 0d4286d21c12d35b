"""What JAX compiles, for the tests which say that nothing is."""

from contextlib import contextmanager

import jax


@contextmanager
def compilations(stage="jaxpr_to_mlir"):
    """A list of the functions that JAX compiles meanwhile, or fetches from the disk."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if stage in event:
            names.append(fun_name)

    def probe():
        return 0

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
        jax.jit(probe).lower().compile()
        assert names and "probe" in names.pop(), "JAX no longer reports what it compiles"
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
