"""Units of time."""

import math
import re

from aoi_gym.errors import InputError

MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
# "æs" is µs saved in a DOS code page.
_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?|мс|毫秒",
    "us": "[uµμæ]s|[uµμ]secs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanoseconds?",
}


def words_of(name: str) -> list[str]:
    """The lower-case words of a column's name, however they are joined."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def unit_of(word: str) -> str | None:
    return next((unit for unit, ways in _SPELLINGS.items() if re.fullmatch(ways, word, re.I)), None)


def unit_in(name: str) -> str | None:
    """The unit in a name such as ``delay (ms)`` or ``rtt_us``."""
    # The "s" of "Mbit/s" is no unit of the column, as that of "delay/s" is.
    name = re.sub(r"(?i)(bits?|bytes?|\b[kmg]?i?b|packets|\bm|km)\s*(/|_?per_?)\s*s\w*", "", name)
    return next(filter(None, map(unit_of, reversed(words_of(name)))), None)


def unit_named(text: str) -> str:
    unit = unit_of(text.strip())
    if unit is None:
        raise InputError(f"--unit is {text!r}: give one of {', '.join(MILLISECONDS)}.")
    return unit


def unit_of_epoch(stamp: float) -> str | None:
    """The unit in which a Unix time stamp falls between 1985 and 2128."""
    return next((u for u, ms in MILLISECONDS.items() if 5e11 <= stamp * ms < 5e12), None)


def parse_duration(name: str, text: str) -> float:
    """Milliseconds, from text such as ``5ms``."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*(\D+?)\s*", text)
    unit = match and unit_of(match[2])
    if not (match and unit and 0 < float(match[1]) < math.inf):
        raise InputError(f"{name} is {text!r}: give a length above 0 with its unit, as in 5ms.")
    return float(match[1]) * MILLISECONDS[unit]
