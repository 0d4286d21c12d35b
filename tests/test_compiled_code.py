from pathlib import Path

import jax
import pytest

from keldysh_jax import compiled_code


@pytest.mark.skipif(not Path("/proc/sys/vm/max_map_count").exists(), reason="a limit of Linux")
@pytest.mark.parametrize(("most", "calls"), [(1.0, 0), (1e-6, 1)])
def test_code_is_dropped_only_near_the_limit(most, calls, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(compiled_code, "_MOST", most)
    monkeypatch.setattr(compiled_code, "_looked", -1e9)
    compiled_code.make_room()
    assert len(cleared) == calls
