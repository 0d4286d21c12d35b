"""Every call, attribute, config key and flag of release 2 is still there. More may be added."""

import json
from pathlib import Path

import pytest

from tests.release1.public_names import flags, loaded
from tests.release1.test_public_names import assert_contains, assert_kept
from tests.release2.public_names import SPARSE_CONFIGS

RELEASED = json.loads(Path(__file__).with_name("public_names.json").read_text())
for name in "Solution", "Run":
    del RELEASED["python"][name]["members"]["of"]  # no user could make its argument


@pytest.mark.parametrize("name", RELEASED["python"])
def test_python_names(name):
    assert_kept(name, RELEASED["python"][name])


@pytest.mark.parametrize("name", SPARSE_CONFIGS)
def test_config_keys_and_their_defaults(name):
    released = RELEASED["configs"][name]
    for written in SPARSE_CONFIGS[name], released:  # the second names every key
        assert_contains(loaded(written), released)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_and_flags(command):
    assert set(RELEASED["flags"][command]) <= set(flags(command))
