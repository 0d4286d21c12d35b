import os
import subprocess
import sys

import numpy as np
import pytest

from tests.commands import ROOT, free_port


@pytest.mark.slow
def test_two_processes_of_two_devices_give_the_results_of_one_device(commands, tmp_path):
    def start(name, devices, *cluster):
        words = [sys.executable, "-m", "tests.sharded_cases", tmp_path / name, *map(str, cluster)]
        variables = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(words, env=variables, cwd=ROOT, text=True, **pipes)

    port = free_port()
    commands.wait(start("first", 2, port, 0), start("second", 2, port, 1))
    commands.wait(start("alone", 1))
    alone, *sharded = (np.load(tmp_path / f"{x}.npz") for x in ("alone", "first", "second"))
    for found in sharded:
        assert (found["devices"], alone["devices"]) == (4, 1)
        for name in "parquet", "gradient", "flow", "orbitals":
            size = np.abs(alone[name]).max()
            assert size > 1e-3
            np.testing.assert_allclose(found[name], alone[name], atol=1e-10 * size, rtol=0)
