"""Every option and model parameter, declared once with its kind, range, default and meaning.

The Python API's checks, the config schema and the tables of `docs/configuration.md` follow from
these declarations. Nothing here imports JAX, so a bad config is refused at once.
"""
