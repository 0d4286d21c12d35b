import re
from pathlib import Path

import jax
import pytest

from keldysh_jax._util import compilation_cache, private_jax


def test_one_file_holds_all_private_jax():
    private = re.compile(r"jax\._src|jaxlib\._|jax\.core\b(?!\.Tracer)|from jax import .*\bcore\b")
    files = Path(private_jax.__file__).parents[1].rglob("*.py")
    users = [path.name for path in files if private.search(path.read_text(encoding="utf-8"))]
    assert users == ["private_jax.py"]


def test_a_lost_member_is_named_with_the_fix(monkeypatch):
    assert private_jax.distributed_state().client is None
    monkeypatch.delattr(jax._src.distributed, "State")
    with pytest.raises(ImportError, match=r"dividing points .*distributed.State.*install jax=="):
        private_jax.distributed_state()


def test_a_cache_that_cannot_be_checked_is_kept(monkeypatch, tmp_path):
    monkeypatch.delattr("jax._src.compilation_cache.decompress_executable")
    (tmp_path / "a-cache").write_bytes(b"code")
    compilation_cache.tidy(tmp_path)
    assert (tmp_path / "a-cache").exists()
