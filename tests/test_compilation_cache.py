import os
import subprocess
import sys
import zlib

import pytest

from keldysh_jax._util.compilation_cache import own_folder, tidy

PROGRAM = """
import jax, numpy as np
from keldysh_jax._util import compilation_cache
jax.jit(lambda x: x + 1)(1.0)  # the user's own code comes first
compilation_cache.turn_on()
assert jax.jit(lambda x: np.pi * x)(1.0) == np.pi
"""


def run(home, **settings):
    """The entries in our folder after a new process."""
    inherited = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    ours = {"XDG_CACHE_HOME": str(home), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=inherited | ours | settings, capture_output=True
    )
    assert done.returncode == 0 and b"Error reading" not in done.stderr, done.stderr
    return sorted(home.glob("keldysh-jax/compiled/*-cache"))


def test_it_is_on_by_default_and_a_truncated_entry_heals(tmp_path):
    entries = run(tmp_path)
    entries[0].write_bytes(entries[0].read_bytes()[:50])
    assert run(tmp_path) == entries and entries[0].stat().st_size > 50


@pytest.mark.parametrize("name", ["KELDYSH_JAX_CACHE", "JAX_COMPILATION_CACHE_DIR"])
def test_it_yields_to_the_user(name, tmp_path):
    assert not run(tmp_path, **{name: "off" if "KELDYSH" in name else str(tmp_path / "mine")})


def test_the_least_used_entries_go_first_and_nothing_else(tmp_path):
    (tmp_path / "verified").touch()
    (tmp_path / "notes.txt").write_bytes(bytes(1000))
    for name, used in ("a", 300), ("b", 100), ("c", 200):
        (tmp_path / f"{name}-cache").write_bytes(zlib.compress(b"code").ljust(100))
        os.utime(tmp_path / f"{name}-cache", (used, 50))
    tidy(tmp_path, most_bytes=250)
    assert {x.name for x in tmp_path.iterdir()} == {"a-cache", "c-cache", "notes.txt", "verified"}


@pytest.mark.skipif(sys.platform == "win32", reason="it has no modes")
@pytest.mark.parametrize("mode, owner", [(0o770, 0), (0o707, 0), (0o1777, 0), (0o700, 1)])
def test_a_folder_that_others_can_fill_is_not_used(mode, owner, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("KELDYSH_JAX_CACHE", raising=False)
    folder = tmp_path / "keldysh-jax/compiled"
    folder.parent.mkdir()
    folder.parent.chmod(0o775)
    assert own_folder() == folder and folder.parent.stat().st_mode & 0o777 == 0o755

    folder.chmod(mode)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + owner)
    with pytest.warns(UserWarning, match="other users own it or may write to it"):
        assert own_folder() is None
