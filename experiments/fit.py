"""`python -m experiments.fit config.yaml [key=value ...]` is `keldysh-jax fit`."""

import sys

from keldysh_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
