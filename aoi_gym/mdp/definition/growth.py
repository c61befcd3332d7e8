"""Which part of a state makes an enumeration grow."""

import dataclasses
from typing import Any


def growing_part(states: list[Any]) -> str:
    """The part that takes the most values in the newer states that it never took in the older."""
    middle = len(states) // 2
    older = _sample_of_parts(states[:middle])
    newer = _sample_of_parts(states[middle:])

    def new_value_count(name: str) -> int:
        return len({parts.get(name) for parts in newer} - {parts.get(name) for parts in older})

    latest = newer[-1]
    name = max(latest, key=new_value_count)
    return f"{name} (now {latest[name]!r:.40})"


def _sample_of_parts(states: list[Any]) -> list[dict[str, Any]]:
    stride = len(states) // 5000 + 1
    return [_named_parts(state) for state in states[::stride]]


def _named_parts(state: Any) -> dict[str, Any]:
    if hasattr(state, "_asdict"):
        return state._asdict()
    if dataclasses.is_dataclass(state):
        return {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
    if isinstance(state, tuple) and 0 < len(state) <= 12:
        return {f"state[{index}]": part for index, part in enumerate(state)}
    return {"the state": state}
