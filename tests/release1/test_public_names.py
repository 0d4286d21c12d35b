"""Every call, attribute, config key and flag of release 1 is still there. More may be added."""

import json
from pathlib import Path

import pytest

from tests.release1.public_names import SPARSE_CONFIG, describe, flags, loaded, public_object

RELEASED = json.loads(Path(__file__).with_name("public_names.json").read_text())


def assert_accepts(today, released):
    """Every call of the released signature means the same today."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(today)}
    for old_place, (name, old_kind, old_default) in enumerate(released):
        if old_kind.startswith("VAR_"):
            assert old_kind in [kind for _, kind, _ in today], name
            continue
        assert name in by_name
        place, kind, default = by_name.pop(name)
        assert old_default in (None, default), name
        if old_kind == "KEYWORD_ONLY":
            assert kind in ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"), name
        else:
            assert (place, kind) == (old_place, old_kind), name
    for name, (_, kind, default) in by_name.items():
        assert default is not None or kind.startswith("VAR_"), f"{name} is new, and required"


def assert_kept(name, released):
    today = describe(name, public_object(name))
    assert set(released.get("bases", [])) <= set(today.get("bases", []))
    if "arguments" in released:
        assert_accepts(today["arguments"], released["arguments"])
    for member, arguments in released.get("members", {}).items():
        assert member in today["members"]
        if arguments is None:
            assert today["members"][member] is None, f"{member} was an attribute"
        else:
            assert_accepts(today["members"][member], arguments)


@pytest.mark.parametrize("name", RELEASED["python"])
def test_python_names(name):
    assert_kept(name, RELEASED["python"][name])


@pytest.mark.parametrize(
    "today",
    [
        lambda b, a=1, *, c=2: None,
        lambda a, b=0, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, d: None,
    ],
)
def test_a_broken_signature_is_noticed(today):
    released = describe("f", lambda a, b=1, *, c=2: None)["arguments"]
    with pytest.raises(AssertionError):
        assert_accepts(describe("f", today)["arguments"], released)


def assert_contains(today, released, key="config"):
    if isinstance(released, dict):
        for name, value in released.items():
            assert_contains(today.get(name), value, f"{key}.{name}")
    elif isinstance(released, list):
        for pair in zip(today, released, strict=True):
            assert_contains(*pair, key)
    else:
        assert today == released, key


def test_config_keys_and_their_defaults():
    for written in SPARSE_CONFIG, RELEASED["config"]:  # the second names every key
        assert_contains(loaded(written), RELEASED["config"])


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_and_flags(command):
    assert set(RELEASED["flags"][command]) <= set(flags(command))
