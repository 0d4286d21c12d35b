import os
import subprocess
import sys

import jax
import pytest

import keldysh_jax as kj
from tests.commands import ROOT


@pytest.mark.parametrize("imports", ["keldysh_jax, jax", "jax, keldysh_jax"])
def test_importing_turns_on_64_bits_here_and_not_for_children(imports):
    child = [sys.executable, "-c", "import os; print(*os.environ)"]
    program = (
        f"import subprocess, {imports}; print(jax.numpy.result_type(float), flush=True); "
        f"subprocess.run({child})"
    )
    environment = {name: x for name, x in os.environ.items() if name != "JAX_ENABLE_X64"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, cwd=ROOT)
    assert output.startswith(b"float64") and b"PATH" in output and b"JAX_ENABLE_X64" not in output


def test_a_solver_notices_that_they_are_off():
    model = kj.Anderson(U=1.0)
    with jax.enable_x64(False), pytest.raises(kj.InputError, match="64-bit"):
        kj.hartree(model)
