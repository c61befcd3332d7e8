"""A program written against any release keeps working."""

import json

import pytest
from public_interface import describe
from support import DATA

RELEASES = sorted((DATA / "releases").glob("*.json"))


def accepts_old_calls(old, new):
    """Old parameters keep their names, order and defaults, and new ones are optional."""
    by_position = [each for each in old if "POSITIONAL" in each]
    added = set(new) - set(old)
    return (
        set(old) <= set(new)
        and new[: len(by_position)] == by_position
        and all(" = " in each or "VAR_" in each for each in added)
    )


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_names_signatures_flags_and_env_ids_are_kept(path):
    old, new = json.loads(path.read_text()), describe()
    assert old["names"].keys() - new["names"].keys() == set()
    changed = {
        name: (parameters, new["names"][name])
        for name, parameters in old["names"].items()
        if not accepts_old_calls(parameters, new["names"][name])
    }
    assert changed == {}
    for command, flags in old["flags"].items():
        assert set(flags) <= set(new["flags"][command])
    assert set(old["env_ids"]) <= set(new["env_ids"])
