"""help() on a public name is enough to call it, and its example runs."""

import doctest
import inspect
import re

import pytest
from public_interface import public_members, public_objects

OBJECTS = public_objects()


def undocumented_parameters(function, text):
    try:
        names = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return []
    public = [name for name in names if name != "self" and not name.startswith("_")]
    return [name for name in public if not re.search(rf"^ +\**{name}:", text, re.MULTILINE)]


@pytest.mark.parametrize("name", OBJECTS)
def test_the_docstring_explains_each_argument_and_the_result(name):
    value = OBJECTS[name]
    text = inspect.getdoc(value)
    if inspect.isfunction(value):
        assert undocumented_parameters(value, text) == []
        if inspect.signature(value).return_annotation is not None:
            assert "Returns:" in text
        return
    if not getattr(value, "_is_protocol", False):
        assert undocumented_parameters(value, text) == []
    for member_name, member in public_members(value).items():
        if inspect.isfunction(member) or inspect.ismethod(member) or isinstance(member, property):
            assert inspect.getdoc(member), f"{member_name} has no docstring"
        # An override of another library's method is documented there.
        inherited = any(
            hasattr(base, member_name)
            for base in value.__mro__
            if not base.__module__.startswith("aoi_gym")
        )
        if (inspect.isfunction(member) or inspect.ismethod(member)) and not inherited:
            assert undocumented_parameters(member, inspect.getdoc(member)) == [], member_name


@pytest.mark.slow
@pytest.mark.parametrize("name", OBJECTS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ">>>" in OBJECTS[name].__doc__
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # With no globals, an example must import what it uses, as its reader would.
    for example in doctest.DocTestFinder().find(OBJECTS[name], name, globs={}):
        runner.run(example)
    assert runner.failures == 0
