"""`python -m experiments.parquet config.yaml [key=value ...]` is `keldysh-jax parquet`."""

import sys

from keldysh_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["parquet", *sys.argv[1:]]))
