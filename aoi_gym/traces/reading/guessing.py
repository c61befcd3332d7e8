"""Which of a table's columns hold the delays, and which the times and numbers of the probes."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.traces.reading import names
from aoi_gym.traces.reading.cells import (
    decimal_mark,
    is_clock,
    is_date,
    means_no_reply,
    parse_column,
)
from aoi_gym.traces.reading.flags import Leg, legs_named
from aoi_gym.traces.reading.grid import Row
from aoi_gym.traces.reading.trace import RECORD_EACH_PROBE
from aoi_gym.traces.reading.units import unit_in, unit_of_epoch

MOST_NUMBERED_SERIES = 12


@dataclass
class ColumnChoice:
    """The columns to read, by their indices.

    Attributes:
        legs: One for a round trip, or the request's and the update's.
        round_trip: A round trip beside the two directions, which checks them.
        clock: The probes' times.
        counter: Their sequence numbers.
        labels: The other columns that may tell series apart, or mark failures.
        numbered: Those of them with no other sign of that than a few whole numbers.
        warnings: Why the choice may be wrong.
    """

    legs: list[Leg]
    round_trip: int | None = None
    clock: int | None = None
    counter: int | None = None
    labels: list[int] = field(default_factory=list)
    numbered: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def choose_columns(
    header: list[str], sample: list[Row], wanted: Sequence[str], heading: str
) -> ColumnChoice:
    """Take the delays that ``--column`` names in ``wanted``, or else guess them from a sample.

    ``heading`` is the text of the file up to its first few rows.
    """
    evidence = _Evidence(header, sample, heading)
    choice = ColumnChoice(legs_named(wanted, header)) if wanted else _guess_delays(evidence)
    choice.clock = _guess_clock(evidence, choice.legs)
    counters = evidence.saying(names.SEQUENCE_NUMBER, evidence.values)
    choice.counter = counters[0] if counters else None

    delays = [column for leg in choice.legs for column in leg]
    for column in _without(range(len(header)), [*delays, *evidence.times]):
        name = header[column]
        is_text = column not in evidence.values and not is_date(sample[0][column])
        is_series = names.says_series(name) and column not in evidence.rising
        if is_text or is_series or names.says(name, names.OUTCOME):
            choice.labels.append(column)
        elif _may_number_series(evidence, column):
            choice.labels.append(column)
            choice.numbered.append(column)
    if aggregates := _among(delays, evidence.aggregates):
        choice.warnings = [
            f"Column {evidence.quoted(aggregates)} is taken as the delay, though it sums up "
            f"several probes, which hides the long delays: {RECORD_EACH_PROBE}."
        ]
    return choice


class _Evidence:
    """A table's columns of numbers, and the signs of what each holds.

    Attributes:
        values: By column, the numbers in the sample. Columns of text are left out.
        with_unit: The columns with a unit of time, in their name or their cells.
        of_clock_times: Those written as times of day.
        absolute: Those that hold times of day or Unix times.
        rising: Those that rise as time stamps and counters do, and the absolute ones.
        ruled_out: Those whose name says that they are no delay.
        aggregates: Those of them that sum up several probes.
        times: The rising ones that hold times, and not counts.
    """

    def __init__(self, header: list[str], sample: list[Row], heading: str) -> None:
        self.heading = heading
        self.header = header
        self.sample = sample
        self.values: dict[int, Floats] = {}
        self.with_unit: list[int] = []
        self.of_clock_times: list[int] = []
        for column in range(len(header)):
            self._add_if_numeric(column)

        self.absolute = [
            column
            for column, values in self.values.items()
            if column in self.of_clock_times or _are_unix_times(values)
        ]
        self.rising = [
            column
            for column, values in self.values.items()
            if column in self.absolute or _mostly_rise(values)
        ]
        # Whole seconds repeat where probes are quicker, but such a column never falls.
        for column in self.saying(names.TIME, _without(self.values, self.rising)):
            if _never_fall(self.values[column]):
                self.rising.append(column)

        self.ruled_out = [column for column in self.values if names.says_no_delay(header[column])]
        self.aggregates = [column for column in self.values if names.says_aggregate(header[column])]
        named_as_times = self.saying(f"{names.TIME}|{names.SENDING}|{names.RECEIVING}", self.rising)
        like_times = _without(named_as_times + self.with_unit, self.ruled_out)
        self.times = _among(self.rising, self.absolute + like_times)

    def _add_if_numeric(self, column: int) -> None:
        name = self.header[column]
        cells = [row[column] for row in self.sample]
        try:
            values, unit = parse_column(cells, decimal_mark(cells, likely=","))
        except InputError:
            return
        has_numbers = np.isfinite(values).sum() > len(values) / 10
        # A link may be down for most of the sample.
        link_is_down = names.says(name, names.DELAY) and all(map(means_no_reply, cells[:20]))
        if not (has_numbers or link_is_down):
            return
        self.values[column] = values
        if unit or unit_in(name):
            self.with_unit.append(column)
        if any(map(is_clock, cells)):
            self.of_clock_times.append(column)

    def saying(self, pattern: str, columns: Iterable[int]) -> list[int]:
        """Those of the columns whose name matches one of the patterns in ``names``."""
        return [column for column in columns if names.says(self.header[column], pattern)]

    def quoted(self, columns: Iterable[int]) -> str:
        """The columns' names, for a message."""
        text = ", ".join(repr(self.header[column]) for column in columns if self.header[column])
        return text[:300]


def _guess_delays(evidence: _Evidence) -> ColumnChoice:
    """Try each sign in turn, from the surest to the weakest."""
    # A plain list. A line above it such as "Run no 5" is a title, and not a column's name.
    only_times = evidence.of_clock_times or (
        0 in evidence.absolute and _mostly_rise(evidence.values[0])
    )
    if len(evidence.header) == 1 and not only_times:
        if not evidence.ruled_out:
            return _round_trips_in(0)
        if re.search(r"\s\d", evidence.header[0]):
            return _last_column_left(evidence, 0)

    # Names for the two directions, or for a delay.
    possible = _without(evidence.values, evidence.ruled_out + evidence.absolute)
    varying = _without(possible, evidence.rising)
    delays = evidence.saying(f"{names.DELAY}|{names.DURATION}", varying)
    requests = evidence.saying(names.REQUEST, varying)
    updates = evidence.saying(names.UPDATE, varying)
    if len(requests) == len(updates) == 1 and requests != updates:
        return _two_directions(evidence, requests[0], updates[0], delays)
    if delays:
        return _round_trips_in(_whole_delay(evidence, _without_parts(evidence, delays)))

    # Time stamps of sending and receiving.
    stamps = evidence.saying(f"{names.SENDING}|{names.RECEIVING}|t", evidence.times)
    if len(stamps) in (2, 4):
        return _differences_of(evidence, stamps)

    # A unit of time, or the name of a delay on a column that happens to rise.
    varying_with_unit = _among(varying, evidence.with_unit)
    rising_delays = _rising_delays(evidence, possible)
    for candidates in varying_with_unit, rising_delays:
        if len(candidates) == 1:
            return _round_trips_in(candidates[0])

    if len(evidence.aggregates) > 1:
        raise _is_summary(evidence.quoted(evidence.aggregates))

    # A name such as "min_rtt_ms": a delay, though not each probe's own. Or else any one column.
    named = evidence.saying(names.PLAINLY_DELAY, evidence.ruled_out)
    named += evidence.saying(f"{names.DELAY}|{names.AGGREGATE}", evidence.with_unit)
    named = _without(_among(evidence.ruled_out, named), evidence.saying(names.STATISTIC, named))
    for candidates in _among(named, evidence.aggregates), varying, named:
        if len(candidates) == 1:
            return _last_column_left(evidence, candidates[0])
    aggregates = [word for word in evidence.heading.split() if names.says(word, names.AGGREGATE)]
    if len(aggregates) > 1:
        raise _is_summary(", ".join(map(repr, aggregates))[:300])
    raise _unclear(evidence, list(evidence.values))


def _without_parts(evidence: _Evidence, delays: list[int]) -> list[int]:
    """A response time that is mostly shorter than another delay is the server's part of that."""
    response_times = evidence.saying(names.RESPONSE_TIME, delays)
    parts = [
        column
        for column in response_times
        for other in _without(delays, response_times)
        if np.mean(evidence.values[column] < evidence.values[other]) > 0.5
    ]
    return _without(delays, parts)


def _whole_delay(evidence: _Evidence, delays: list[int]) -> int:
    """The only delay, or a request's duration if the others are the greater part of it.

    A load tester logs both, and its "latency" ends with the first byte of the reply.
    """
    for whole in delays if len(delays) == 1 else evidence.saying(names.DURATION, delays):
        total = evidence.values[whole]
        parts = [evidence.values[column] for column in _without(delays, [whole])]
        if all(not (part > total).any() and np.mean(2 * part >= total) > 0.5 for part in parts):
            return whole
    raise _unclear(evidence, delays)


def _round_trips_in(column: int) -> ColumnChoice:
    return ColumnChoice(legs=[(column,)])


def _two_directions(
    evidence: _Evidence, request: int, update: int, delays: list[int]
) -> ColumnChoice:
    """Columns named "uplink" and "downlink" may hold delays, or may hold throughputs."""
    choice = ColumnChoice(legs=[(request,), (update,)])
    surely_delays = {request, update} <= {*delays, *evidence.with_unit}
    round_trips = _without(evidence.saying(names.DELAY, delays), [request, update])
    if len(round_trips) == 1:
        trips = evidence.values[round_trips[0]]
        sums = evidence.values[request] + evidence.values[update]
        share_adding_up = np.mean(abs(sums - trips) <= trips / 4)
        if not surely_delays and share_adding_up < np.mean(trips > 0) / 2:
            return _round_trips_in(round_trips[0])
        choice.round_trip = round_trips[0]
    elif not surely_delays:
        choice.warnings.append(
            f"Columns {evidence.quoted([request, update])} are taken as one-way delays, though "
            "no name or unit says so. If they are not, give --column."
        )
    return choice


def _differences_of(evidence: _Evidence, stamps: list[int]) -> ColumnChoice:
    """Two or four time stamps, in their order in time, start and end one or two legs."""
    reference = evidence.values[stamps[0]]
    in_order = sorted(stamps, key=lambda column: np.nanmedian(evidence.values[column] - reference))
    starts = in_order[0::2]
    ends = in_order[1::2]
    return ColumnChoice(legs=list(zip(ends, starts, strict=True)))


def _rising_delays(evidence: _Evidence, columns: list[int]) -> list[int]:
    """Those with a delay's name, unless they count rows. A histogram's bins are refused."""
    named = evidence.saying(names.DELAY, columns)
    bins = named or _among(columns, evidence.with_unit)
    if bins and evidence.saying(names.FREQUENCY, evidence.ruled_out):
        raise InputError(
            f"Column {evidence.header[bins[0]]!r} only rises, beside counts, so this may "
            "be a histogram: give one row for each probe, in the order sent, or give --column."
        )
    return [column for column in named if not _count_rows(evidence.values[column])]


def _last_column_left(evidence: _Evidence, column: int) -> ColumnChoice:
    """It comes with a warning, unless a row has no other number."""
    choice = _round_trips_in(column)
    other_cells = (cell for row in evidence.sample for cell in row[:column] + row[column + 1 :])
    has_other_numbers = any(
        re.search(r"\d", cell) and not (is_clock(cell) or is_date(cell)) for cell in other_cells
    )
    if has_other_numbers or column in evidence.ruled_out:
        warning = (
            f"Column {evidence.header[column]!r} is taken as the delay, though no name or unit "
            "says that it is each probe's. If it is not, give --column."
        )
        bins = _without(evidence.rising, evidence.absolute)
        if bins and len(evidence.values) == 2 and np.all(evidence.values[column] % 1 == 0):
            warning += " If the file is a histogram, list each delay instead, in the order sent."
        choice.warnings.append(warning)
    return choice


def _is_summary(quoted_names: str) -> InputError:
    return InputError(
        f"This is a summary, and not a list of probes: it gives {quoted_names}. To fit the link, "
        f"{RECORD_EACH_PROBE}."
    )


def _unclear(evidence: _Evidence, columns: list[int]) -> InputError:
    possible = _without(columns, evidence.ruled_out + evidence.rising)
    opening = "It is unclear which" if len(possible) > 1 else "By the names, no"
    lacks_unit = _without(possible, evidence.with_unit)
    about_unit = " If the numbers are not in ms, give --unit too." if lacks_unit else ""
    return InputError(
        f"{opening} column holds the delay ({evidence.quoted(columns)}): give --column NAME for a "
        "round trip, --column END-START for time stamps, or --column twice for the two directions."
        + about_unit
    )


def _may_number_series(evidence: _Evidence, column: int) -> bool:
    """Whether a column holds a few whole numbers, which neither count up nor are measured."""
    is_measured = names.says(evidence.header[column], names.MEASURED)
    if is_measured or column not in _without(evidence.values, evidence.rising):
        return False
    values = evidence.values[column]
    distinct = np.unique(values[np.isfinite(values)])
    return len(distinct) <= MOST_NUMBERED_SERIES and not np.any(distinct % 1)


def _guess_clock(evidence: _Evidence, legs: list[Leg]) -> int | None:
    """The column that best tells when each probe was sent."""
    if len(legs[0]) == 2:
        _, start = legs[0]
        return start
    times = [column for column in evidence.times if (column,) not in legs]
    best_first = evidence.saying(names.SENDING, times) + _among(times, evidence.absolute) + times
    return best_first[0] if best_first else None


def _among(columns: Iterable[int], wanted: list[int]) -> list[int]:
    return [column for column in columns if column in wanted]


def _without(columns: Iterable[int], unwanted: list[int]) -> list[int]:
    return [column for column in columns if column not in unwanted]


def _are_unix_times(values: Floats) -> bool:
    highest = float(values[np.isfinite(values)].max(initial=0))
    return unit_of_epoch(highest) is not None


def _mostly_rise(values: Floats) -> bool:
    """Time stamps and counters rise from row to row. Delays do not."""
    steps = np.diff(values[np.isfinite(values) & (values >= 0)])
    return len(steps) > 1 and bool(np.mean(steps > 0) > 0.85)


def _never_fall(values: Floats) -> bool:
    """Over enough rows that it is no accident."""
    return len(values) >= 20 and bool(np.all(values[1:] >= values[:-1]) and values[-1] > values[0])


def _count_rows(values: Floats) -> bool:
    return bool(values[0] in (0, 1) and np.all(np.diff(values) == 1))
