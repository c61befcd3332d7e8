"""The public interface as plain data.

At a release, run this file and save what it prints as tests/data/releases/VERSION.json.
"""

import dataclasses
import importlib
import inspect
import json

import gymnasium as gym
import typer

from aoi_gym.cli import app

MODULES = (
    "aoi_gym",
    "aoi_gym.closed_form",
    "aoi_gym.policies",
    "aoi_gym.envs",
    "aoi_gym.envs.sb3",
    "aoi_gym.models",
    "aoi_gym.neural",
    "aoi_gym.teach",
    "aoi_gym.teach.discounting",
)


def public_objects():
    """Each public function and class, by its full name."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = value
    return found


def public_members(kind):
    """The public methods, properties and fields that a class has from this package."""
    members = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("aoi_gym"):
            members |= {name: getattr(kind, name, None) for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        members |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    return {name: member for name, member in members.items() if not name.startswith("_")}


def parameters(function):
    """Each public parameter as "name: kind", with " = default" if it has one."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return []
    described = []
    for name, parameter in signature.parameters.items():
        if name != "self" and not name.startswith("_"):
            has_default = parameter.default is not parameter.empty
            default = f" = {parameter.default!r}" if has_default else ""
            described.append(f"{name}: {parameter.kind.name}{default}")
    return described


def describe():
    names = {}
    for name, value in public_objects().items():
        names[name] = parameters(value)
        if inspect.isclass(value):
            for member_name, member in public_members(value).items():
                is_method = inspect.isroutine(member)
                names[f"{name}.{member_name}"] = parameters(member) if is_method else []
    commands = typer.main.get_command(app).commands
    flags = {
        name: [flag for parameter in command.params for flag in parameter.opts]
        for name, command in commands.items()
    }
    env_ids = [env_id for env_id in gym.registry if env_id.startswith("AoI/")]
    return {"names": names, "flags": flags, "env_ids": env_ids}


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
