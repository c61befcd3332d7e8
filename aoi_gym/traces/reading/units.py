"""Units of time."""

import math
import re
from functools import lru_cache

from aoi_gym.errors import InputError

MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
# "æs" is µs saved in a DOS code page.
_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?|мс|毫秒",
    "us": "[uµμæ]s|[uµμ]secs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanoseconds?",
}
# The "s" of "Mbit/s" is no unit of the column, as that of "delay/s" is.
_RATE = re.compile(r"(?i)(bits?|bytes?|\b[kmg]?i?b|[a-z]s|\breq|\bm|km)\s*(/|_?per_?)\s*s\w*")
_DURATION = re.compile(r"\s*(?P<number>\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*(?P<unit>\D+?)\s*")


def words_of(name: str) -> list[str]:
    """The lower-case words of a column's name, however they are joined."""
    without_camel_case = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+", without_camel_case.lower())


@lru_cache(maxsize=1000)
def unit_of(word: str) -> str | None:
    """The key of ``MILLISECONDS`` that a word spells, if any."""
    for unit, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, word, re.IGNORECASE):
            return unit
    return None


def unit_in(name: str) -> str | None:
    """The unit in a name such as ``delay (ms)`` or ``rtt_us``."""
    for word in reversed(words_of(_RATE.sub("", name))):
        if unit := unit_of(word):
            return unit
    return None


def unit_named(text: str) -> str:
    """The unit that ``--unit`` gives."""
    unit = unit_of(text.strip())
    if unit is None:
        raise InputError(f"--unit is {text!r}: give one of {', '.join(MILLISECONDS)}.")
    return unit


def unit_of_epoch(stamp: float) -> str | None:
    """The unit in which a Unix time stamp falls between 1985 and 2128."""
    for unit, scale in MILLISECONDS.items():
        if 5e11 <= stamp * scale < 5e12:
            return unit
    return None


def parse_duration(flag: str, text: str) -> float:
    """Milliseconds, from a flag's text such as ``5ms``."""
    match = _DURATION.fullmatch(text)
    unit = unit_of(match["unit"]) if match else None
    if not (match and unit and 0 < float(match["number"]) < math.inf):
        raise InputError(f"{flag} is {text!r}: give a length above 0 with its unit, as in 5ms.")
    return float(match["number"]) * MILLISECONDS[unit]
