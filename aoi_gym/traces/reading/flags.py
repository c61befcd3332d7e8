"""The flags that override the guesses, and the columns that they name."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.units import unit_named

# A column of delays, or the columns of a later and an earlier time stamp.
Leg = tuple[int, ...]

_DECIMAL_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}


class Flags(NamedTuple):
    """``where`` has the wanted values by the name of their column. ``decimal`` is the mark."""

    columns: list[str]
    unit: str | None
    decimal: str | None
    where: dict[str, list[str]]


def checked_flags(
    columns: Sequence[str], unit: str | None, decimal: str | None, where: Sequence[str]
) -> Flags:
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"--decimal is {decimal!r}: give point or comma.")
    wanted: dict[str, list[str]] = {}
    for condition in where:
        name, equals, value = condition.partition("=")
        if not (equals and name.strip()):
            raise InputError(f"--where is {condition!r}: give COLUMN=VALUE, as in host=192.0.2.1.")
        wanted.setdefault(name.strip().casefold(), []).append(value.strip())
    return Flags(list(columns), unit and unit_named(unit), _DECIMAL_MARKS[decimal], wanted)


def legs_named(wanted: Sequence[str], header: list[str]) -> list[Leg]:
    """The legs that the values of ``--column`` name. One value may name two, with a comma."""
    entries = list(wanted)
    if len(entries) == 1 and find_column(entries[0], header) is None:
        entries = entries[0].split(",")
    if len(entries) > 2:
        raise InputError(f"--column names {len(entries)} delays: give one or two.")
    return [_find_leg(entry, header) for entry in entries]


def _find_leg(entry: str, header: list[str]) -> Leg:
    column = find_column(entry, header)
    if column is not None:
        return (column,)
    # In END-START, the names may have dashes of their own.
    for dash in re.finditer("-", entry):
        end = find_column(entry[: dash.start()], header)
        start = find_column(entry[dash.end() :], header)
        if end is not None and start is not None:
            return end, start
    raise no_such_column(entry, header, "--column")


def no_such_column(name: str, header: list[str], flag: str) -> InputError:
    known = ", ".join(repr(name) for name in header if name)
    return InputError(f"There is no column {name!r}: give {flag} one of {known:.300}.")


def find_column(wanted: str, header: list[str]) -> int | None:
    """A column by its name, with or without case, spaces and unit, or by its number from 1."""
    wanted = wanted.strip()

    def squeezed(text: str) -> str:
        return "".join(text.casefold().split())

    exactly = [name == wanted for name in header]
    loosely = [squeezed(name) == squeezed(wanted) for name in header]
    without_unit = [squeezed(re.split(r"[(\[]", name)[0]) == squeezed(wanted) for name in header]
    for matches in exactly, loosely, without_unit:
        if sum(matches) > 1:
            raise InputError(f"Several columns match {wanted!r}: give its number, from 1.")
        if any(matches):
            return matches.index(True)
    if wanted.isdecimal() and 1 <= int(wanted) <= len(header):
        return int(wanted) - 1
    return None
