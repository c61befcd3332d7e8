"""Which of a table's columns hold the delays, and which the times and numbers of the probes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading.cells import (
    decimal_mark,
    is_clock,
    is_date,
    means_no_reply,
    parse_column,
)
from aoi_gym.traces.reading.grid import Grid
from aoi_gym.traces.reading.units import unit_in, unit_of, unit_of_epoch, words_of

# A column of delays, or the columns of a later and an earlier time stamp.
Leg = tuple[int, ...]

_PLAINLY_DELAY = (
    r"delays?|laten\w+|s?rtts?|round ?trip|owd|verz\w+|d.lai|retardo|задержка|延迟|遅延"
)
# These count only where no column has one of the other names.
_RESPONSE = r"resp(onse)? ?time|ttfb"
_DELAY = rf"{_PLAINLY_DELAY}|ping|lag|{_RESPONSE}"
# These may as well be the time since the start.
_LENGTH = r"duration|elapsed"
# With one of these, not even a name that says "delay" holds a probe's delay.
_NEVER = r"jitter|ipdv|std|stddev|stdev|mdev|var|variance|rttvar|counts?|loss|percent|pct"
_OTHER = (
    r"id|seq\w*|no|index|frequency|interval|timeout|offset|bytes?|octets|bits?|size|len|length|ttl"
    r"|hops?|port|lost|drops?|rate|[kmg]?bps|[kmg]i?(b|bits?|bytes?)|speed|throughput|goodput"
    r"|bandwidth|bitrate|packets|dbm?|rssi|rsr[pq]|si?nr|status|code|temp\w*ture"
)
_REQUEST = r"up|uplink|upstream|ul|forward|fwd|request|req|outbound"
_UPDATE = (
    r"down|downlink|downstream|dl|reverse|rev|back|backward|return|update|response|reply|inbound"
)
_SENDING = r"sen[dt]|tx|pub\w*|start|request"
_RECEIVING = r"re?cv|receiv\w+|rx|sub|end|arriv\w+|response|reply|ack"
_TIME = r"t|ts|time\w*|date\w*|epoch|elapsed|zeit\w*"
_COUNTER = r"seq\w*"


@dataclass
class ColumnChoice:
    """The columns to read.

    Attributes:
        legs: One for a round trip, or the request's and the update's.
        whole: A round trip beside the two directions, which checks them.
        clock: The probes' times.
        counter: Their sequence numbers.
    """

    legs: list[Leg]
    whole: int | None = None
    clock: int | None = None
    counter: int | None = None
    cautions: list[str] = field(default_factory=list)


def choose_columns(grid: Grid, sample: list[list[str]], wanted: Sequence[str]) -> ColumnChoice:
    columns = _Columns(grid, sample)
    choice = ColumnChoice(_named_legs(grid, wanted)) if wanted else columns.guess()
    free = [p for p in columns.stamps if (p,) not in choice.legs]
    clocks = [
        *choice.legs[0][1:],
        *columns.saying(_SENDING, [p for p in free if p in columns.times]),
        *(p for p in free if p in columns.absolute),
        *(p for p in free if p in columns.times),
    ]
    choice.clock = next(iter(clocks), None)
    choice.counter = next(iter(columns.saying(_COUNTER, list(columns.values))), None)
    return choice


def says_received(name: str) -> bool:
    return _says(name, _RECEIVING) and not _says(name, _SENDING)


def says_sent(name: str) -> bool:
    return _says(name, _SENDING) and not _says(name, _RECEIVING)


class _Columns:
    """A table's columns of numbers, and the evidence of what each holds."""

    def __init__(self, grid: Grid, sample: list[list[str]]) -> None:
        self.grid, self.sample = grid, sample
        self.values: dict[int, Floats] = {}
        self.timed: list[int] = []
        self.clocks: list[int] = []
        for place, name in enumerate(grid.names):
            cells = [row[place] for row in sample]
            try:
                values, unit = parse_column(cells, decimal_mark(cells, ","))
            except InputError:
                continue
            # A link may be down for most of the sample.
            if np.isfinite(values).sum() > len(values) / 10 or (
                _says(name, _DELAY) and all(map(means_no_reply, cells[:20]))
            ):
                self.values[place] = values
                self.timed += [place] * bool(unit or unit_in(name))
                self.clocks += [place] * any(map(is_clock, cells))
        self.absolute = [p for p, v in self.values.items() if p in self.clocks or _is_epoch(v)]
        self.stamps = [p for p, v in self.values.items() if p in self.absolute or _rises(v)]
        # Whole seconds repeat where probes are quicker, and such a column never falls.
        steady = [p for p, v in self.values.items() if len(v) > 19 and _never_falls(v)]
        self.stamps += self.saying(_TIME, [p for p in steady if p not in self.stamps])
        self.others = [p for p in self.values if _says_other(grid.names[p])]
        named = self.saying(f"{_TIME}|{_SENDING}|{_RECEIVING}", self.stamps)
        self.times = [
            p
            for p in self.stamps
            if p in self.absolute or (p in named + self.timed and p not in self.others)
        ]

    def saying(self, pattern: str, places: list[int]) -> list[int]:
        return [place for place in places if _says(self.grid.names[place], pattern)]

    def guess(self) -> ColumnChoice:
        if len(self.grid.names) == 1 and not self.clocks:
            if not self.others:
                return ColumnChoice([(0,)])
            # A title, such as "Run no 5", and not a column's name.
            if re.search(r"\s\d", self.grid.names[0]):
                return self._lone(0)
        open_ = [p for p in self.values if p not in self.others + self.absolute]
        varying = [p for p in open_ if p not in self.stamps]
        delays = self.saying(f"{_DELAY}|{_LENGTH}", varying)
        requests, updates = self.saying(_REQUEST, varying), self.saying(_UPDATE, varying)
        if len(requests) == len(updates) == 1 and requests != updates:
            return self._two_ways(requests[0], updates[0], delays)
        delays = [p for p in delays if p not in self.saying(_RESPONSE, delays)] or delays
        if delays:
            return ColumnChoice([(delays[0],)]) if len(delays) == 1 else self._refuse(delays)
        named = self.saying(f"{_SENDING}|{_RECEIVING}|t", self.times)
        if len(named) in (2, 4):
            order = sorted(
                named, key=lambda p: np.nanmedian(self.values[p] - self.values[named[0]])
            )
            return ColumnChoice([(order[i + 1], order[i]) for i in range(0, len(order), 2)])
        # A few delays may rise by chance.
        for evident in [p for p in varying if p in self.timed], self._rising(open_):
            if len(evident) == 1:
                return ColumnChoice([(evident[0],)])
        if len(varying) == 1:
            return self._lone(varying[0])
        # Such as "min_rtt_ms": a delay, though not each probe's own.
        named = self.saying(_PLAINLY_DELAY, self.others) + self.saying(_DELAY, self.timed)
        partly = [p for p in self.others if p in named]
        if len(partly) == 1 and not varying and not self.saying(_NEVER, partly):
            return self._lone(partly[0])
        return self._refuse(list(self.values))

    def _rising(self, places: list[int]) -> list[int]:
        named = self.saying(_DELAY, places)
        sorted_ = named or [p for p in places if p in self.timed]
        if sorted_ and self.saying("counts?|frequency", self.others):
            raise InputError(
                f"Column {self.grid.names[sorted_[0]]!r} only rises, beside counts, so this may "
                "be a histogram: give one row for each probe, in the order sent, or give --column."
            )
        return [p for p in named if not _counts_up(self.values[p])]

    def _two_ways(self, request: int, update: int, delays: list[int]) -> ColumnChoice:
        choice = ColumnChoice([(request,), (update,)])
        wholes = [p for p in self.saying(_DELAY, delays) if p not in (request, update)]
        evident = {request, update} <= {*delays, *self.timed}
        if len(wholes) == 1:
            both, whole = self.values[request] + self.values[update], self.values[wholes[0]]
            if not evident and np.mean(abs(both - whole) <= whole / 4) < np.mean(whole > 0) / 2:
                return ColumnChoice([(wholes[0],)])
            choice.whole = wholes[0]
        elif not evident:
            choice.cautions.append(
                f"Columns {self._listed([request, update])} are taken as one-way delays, though "
                "no name or unit says so. If they are not, give --column."
            )
        return choice

    def _lone(self, place: int) -> ColumnChoice:
        """The one column left, which is sure only if there is no other number in a row."""
        rest = (cell for row in self.sample for p, cell in enumerate(row) if p != place)
        if place not in self.others and not any(
            re.search(r"\d", cell) and not (is_clock(cell) or is_date(cell)) for cell in rest
        ):
            return ColumnChoice([(place,)])
        caution = (
            f"Column {self.grid.names[place]!r} is taken as the delay, though no name or unit says "
            "that it is each probe's. If it is not, give --column."
        )
        bins = [p for p in self.stamps if p not in self.absolute]
        if bins and len(self.values) == 2 and np.all(self.values[place] % 1 == 0):
            caution += " If the file is a histogram, list each delay instead, in the order sent."
        return ColumnChoice([(place,)], cautions=[caution])

    def _listed(self, places: list[int]) -> str:
        return f"{', '.join(repr(self.grid.names[p]) for p in places if self.grid.names[p]):.300}"

    def _refuse(self, places: list[int]) -> NoReturn:
        possible = len(set(places) - {*self.others, *self.stamps}) > 1
        raise InputError(
            f"{'It is unclear which' if possible else 'By the names, no'} column holds the delay "
            f"({self._listed(places)}): give --column NAME for a round trip, --column END-START "
            "for time stamps, or --column twice for the two directions."
        )


def _says(name: str, pattern: str) -> bool:
    return re.search(rf"\b({pattern})\b", " ".join(words_of(name))) is not None


def _says_other(name: str) -> bool:
    """Whether a name says that it is no delay. The last word of "hop_rtt" says that it is one."""
    if _says(name, f"{_NEVER}|min|max"):
        return True
    words = [word for word in words_of(name) if not unit_of(word)]
    return _says(name, _OTHER) and not _says(" ".join(words[-1:]), _PLAINLY_DELAY)


def _is_epoch(values: Floats) -> bool:
    return bool(unit_of_epoch(float(values[np.isfinite(values)].max(initial=0))))


def _rises(values: Floats) -> bool:
    """Time stamps and counters rise from row to row. Delays do not."""
    steps = np.diff(values[np.isfinite(values) & (values >= 0)])
    return len(steps) > 1 and bool(np.mean(steps > 0) > 0.85)


def _never_falls(values: Floats) -> bool:
    return bool(np.all(values[1:] >= values[:-1]) and values[-1] > values[0])


def _counts_up(values: Floats) -> bool:
    return bool(values[0] in (0, 1) and np.all(np.diff(values) == 1))


def _named_legs(grid: Grid, wanted: Sequence[str]) -> list[Leg]:
    entries = list(wanted)
    if len(entries) == 1 and _find(grid, entries[0]) is None:
        entries = entries[0].split(",")
    if len(entries) > 2:
        raise InputError(f"--column names {len(entries)} delays: give one or two.")
    return [_leg(grid, entry) for entry in entries]


def _find(grid: Grid, name: str) -> int | None:
    """A column by its name, with or without case, spaces and unit, or by its number from 1."""
    name = name.strip()

    def letters(text: str) -> str:
        return "".join(text.casefold().split())

    for matches in (
        [each == name for each in grid.names],
        [letters(each) == letters(name) for each in grid.names],
        [letters(re.split(r"[(\[]", each)[0]) == letters(name) for each in grid.names],
    ):
        if sum(matches) > 1:
            raise InputError(f"Several columns match {name!r}: give --column a number, from 1.")
        if any(matches):
            return matches.index(True)
    return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= len(grid.names) else None


def _leg(grid: Grid, entry: str) -> Leg:
    if (place := _find(grid, entry)) is not None:
        return (place,)
    for dash in re.finditer("-", entry):
        end, start = _find(grid, entry[: dash.start()]), _find(grid, entry[dash.end() :])
        if end is not None and start is not None:
            return end, start
    names = ", ".join(repr(name) for name in grid.names if name)
    raise InputError(f"There is no column {entry!r}: give --column one of {names:.300}.")
