"""`python -m experiments.pt2 config.yaml [key=value ...]` is `keldysh-jax pt2`."""

import sys

from keldysh_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["pt2", *sys.argv[1:]]))
