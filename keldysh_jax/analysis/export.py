"""The released home of `kj.write_columns`."""

from keldysh_jax.views.columns import write_columns

__all__ = ["write_columns"]
