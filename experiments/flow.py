"""`python -m experiments.flow config.yaml [key=value ...]` is `keldysh-jax flow`."""

import sys

from keldysh_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["flow", *sys.argv[1:]]))
