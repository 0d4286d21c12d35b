"""`python -m keldysh_jax` is the `keldysh-jax` command."""

import sys

from keldysh_jax.cli.main import main

sys.exit(main())
