"""What a column's name says that it holds, and which column a name in ``--column`` means."""

import re
from collections.abc import Sequence

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.units import unit_of, words_of

# A column of delays, or the columns of a later and an earlier time stamp.
Leg = tuple[int, ...]

# Each pattern matches whole words of a name: see `says`.
PLAINLY_DELAY = r"delays?|laten\w+|s?rtts?|round ?trip|owd|verz\w+|d.lai|retardo|задержка|延迟|遅延"
# These count only where no column has one of the other names for a delay.
RESPONSE_TIME = r"resp(onse)? ?time|ttfb"
DELAY = rf"{PLAINLY_DELAY}|ping|lag|{RESPONSE_TIME}"
# These may as well be the time since the start.
DURATION = r"duration|elapsed"
# With one of these, not even a name that says "delay" holds a probe's delay.
STATISTIC = r"jitter|ipdv|std|stddev|stdev|mdev|var|variance|rttvar|counts?|loss|percent|pct"
OTHER_QUANTITY = (
    r"id|seq\w*|no|index|frequency|interval|timeout|offset|bytes?|octets|bits?|size|len|length|ttl"
    r"|hops?|port|lost|drops?|rate|[kmg]?bps|[kmg]i?(b|bits?|bytes?)|speed|throughput|goodput"
    r"|bandwidth|bitrate|packets|dbm?|rssi|rsr[pq]|si?nr|status|code|temp\w*ture"
)
REQUEST = r"up|uplink|upstream|ul|forward|fwd|request|req|outbound"
UPDATE = (
    r"down|downlink|downstream|dl|reverse|rev|back|backward|return|update|response|reply|inbound"
)
SENDING = r"sen[dt]|tx|pub\w*|start|request"
RECEIVING = r"re?cv|receiv\w+|rx|sub|end|arriv\w+|response|reply|ack"
TIME = r"t|ts|time\w*|date\w*|epoch|elapsed|zeit\w*"
SEQUENCE_NUMBER = r"seq\w*"
FREQUENCY = r"counts?|frequency"


def says(name: str, pattern: str) -> bool:
    """Whether the pattern matches whole words of the name."""
    return re.search(rf"\b({pattern})\b", " ".join(words_of(name))) is not None


def says_received(name: str) -> bool:
    return says(name, RECEIVING) and not says(name, SENDING)


def says_sent(name: str) -> bool:
    return says(name, SENDING) and not says(name, RECEIVING)


def says_no_delay(name: str) -> bool:
    """Whether a name says that it is no probe's delay. The last word of "hop_rtt" says it is."""
    if says(name, f"{STATISTIC}|min|max"):
        return True
    words = [word for word in words_of(name) if not unit_of(word)]
    ends_in_delay = bool(words) and says(words[-1], PLAINLY_DELAY)
    return says(name, OTHER_QUANTITY) and not ends_in_delay


def legs_named(wanted: Sequence[str], header: list[str]) -> list[Leg]:
    """The legs that the values of ``--column`` name. One value may name two, with a comma."""
    entries = list(wanted)
    if len(entries) == 1 and _find_column(entries[0], header) is None:
        entries = entries[0].split(",")
    if len(entries) > 2:
        raise InputError(f"--column names {len(entries)} delays: give one or two.")
    return [_find_leg(entry, header) for entry in entries]


def _find_leg(entry: str, header: list[str]) -> Leg:
    column = _find_column(entry, header)
    if column is not None:
        return (column,)
    # In END-START, the names may have dashes of their own.
    for dash in re.finditer("-", entry):
        end = _find_column(entry[: dash.start()], header)
        start = _find_column(entry[dash.end() :], header)
        if end is not None and start is not None:
            return end, start
    names = ", ".join(repr(name) for name in header if name)
    raise InputError(f"There is no column {entry!r}: give --column one of {names:.300}.")


def _find_column(wanted: str, header: list[str]) -> int | None:
    """A column by its name, with or without case, spaces and unit, or by its number from 1."""
    wanted = wanted.strip()

    def squeezed(text: str) -> str:
        return "".join(text.casefold().split())

    exactly = [name == wanted for name in header]
    loosely = [squeezed(name) == squeezed(wanted) for name in header]
    without_unit = [squeezed(re.split(r"[(\[]", name)[0]) == squeezed(wanted) for name in header]
    for matches in exactly, loosely, without_unit:
        if sum(matches) > 1:
            raise InputError(f"Several columns match {wanted!r}: give --column a number, from 1.")
        if any(matches):
            return matches.index(True)
    if wanted.isdecimal() and 1 <= int(wanted) <= len(header):
        return int(wanted) - 1
    return None
