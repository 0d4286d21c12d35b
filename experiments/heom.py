"""`python -m experiments.heom config.yaml [key=value ...]` is `keldysh-jax heom`."""

import sys

from keldysh_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["heom", *sys.argv[1:]]))
