"""Which of a table's probes got no reply.

A loss may be marked in its delay's cell or in another column. Or it has no row: then a gap in the
sequence numbers shows it, or a line of error text.
"""

from collections import Counter
from collections.abc import Callable
from itertools import chain

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.traces.reading import names
from aoi_gym.traces.reading.cells import means_no_reply, tells_of_failure
from aoi_gym.traces.reading.columns import Columns
from aoi_gym.traces.reading.flags import Leg
from aoi_gym.traces.reading.ping_log import PingLog

# In place of a row's index, for a lost probe that has none.
NO_ROW = -1
_FALSE = {"0", "0.0", "false", "f", "no", "n"}
_TRUE = {"1", "1.0", "true", "t", "yes", "y"}
_NOTHING = {"", "-", "none", "null", "nil", "<nil>", "nan", "na", "n/a"}
_GOOD = {"ok", "success", "noerror", "no error"}
_BAD = {"down", "ko", "nok", "offline", "dead", "dropped", "false"}
# A column with more values than this holds measurements, and not codes.
_MOST_CODES = 20
# Numbers that leave out more than this many times the rows count something other than probes.
_MOST_MISSING = 20


def marked_in_delays(table: Columns, delays: dict[Leg, Floats]) -> tuple[Bools, Bools]:
    """The rows whose delay marks a loss, and those whose delay cannot be read."""
    lost: Bools = np.logical_or.reduce([~np.isfinite(values) for values in delays.values()])
    unreadable = np.zeros_like(lost)
    for column in set(chain(*delays)):
        for row in np.flatnonzero(~np.isfinite(table.parsed[column].values)):
            unreadable[row] |= not means_no_reply(table.cells[column][row])

    # One-way delays that add up to their round trip are measured, whatever their sign.
    add_up = np.zeros_like(lost)
    if table.choice.round_trip is not None:
        request, update, trip = delays.values()
        with np.errstate(invalid="ignore"):
            add_up = (trip > 0) & (abs(request + update - trip) <= trip / 10)

    for leg, values in delays.items():
        suspect = (values < 0) & ~lost & ~add_up
        written = np.unique(table.parsed[leg[0]].values[suspect])
        # One whole number over and over, such as −1, marks time-outs. Clock error varies.
        if len(written) == 1 and written[0] <= 0 and written[0] == round(written[0]):
            lost |= suspect
    return lost & ~unreadable, unreadable


def marked_in_labels(table: Columns, delays: Floats) -> tuple[Bools, Counter[str]]:
    """The rows that another column marks as failed, and their count by cause."""
    failed = np.zeros(len(delays), bool)
    causes: Counter[str] = Counter()
    # A flag is the plainest cause to name, so it comes before an error's text.
    labels = sorted(
        table.choice.labels, key=lambda c: not names.says(table.names[c], names.SUCCESS)
    )
    for column in labels:
        name, cells = table.names[column], table.cells[column]
        texts = {cell: cell.strip().casefold() for cell in set(cells)}
        is_failure = _failure_test(name, cells, set(texts.values()), delays)
        marks = {cell for cell, text in texts.items() if text not in _NOTHING and is_failure(text)}
        if marks:
            rows = np.array([cell in marks for cell in cells]) & ~failed
            shown = sorted({cells[row].strip()[:40] for row in np.flatnonzero(rows)})[:3]
            causes[f"marked {' or '.join(map(repr, shown))} in column {name!r}"] = int(rows.sum())
            failed |= rows
    return failed, +causes


def _failure_test(
    name: str, cells: list[str], texts: set[str], delays: Floats
) -> Callable[[str], bool]:
    """Whether a cell's text, in lower case, marks a failure in this column."""
    texts = texts - _NOTHING
    is_flag = texts <= _TRUE | _FALSE
    if names.says_series(name):
        return lambda text: False
    if names.says(name, names.FAILURE):
        if is_flag or names.says(name, f"{names.STATUS}|errno"):
            return lambda text: text not in _FALSE | _GOOD
        # Other numbers here are settings, running counts or measurements. A loss of 100% is not.
        whole_loss = {"100", "100.0", "100%"} if names.says(name, "loss") else set()
        return lambda text: text in whole_loss or (text[0].isalpha() and text not in _FALSE | _GOOD)
    if names.says(name, names.SUCCESS) and is_flag:
        return lambda text: text in _FALSE
    if not names.says(name, names.STATUS):
        marks_all = all(map(tells_of_failure, texts)) and all(map(str.strip, cells))
        return lambda text: tells_of_failure(text) and not marks_all

    # A program exits with 0. Otherwise tools differ on which number is success, so replies decide.
    answered = Counter(cells[row].strip() for row in np.flatnonzero(delays > 0)[:10_000])
    usual = max(answered, key=answered.__getitem__, default="0")
    success = "0" if names.says(name, names.EXIT_CODE) else usual
    has_codes = len(texts) <= _MOST_CODES and not names.says(name, "state")
    is_http = any(text.isdecimal() and 200 <= int(text[:9]) < 600 for text in texts)

    def is_failure(text: str) -> bool:
        if not (has_codes and text.removeprefix("-").isdecimal()):
            return text in _BAD or tells_of_failure(text)
        return not 100 <= float(text) < 400 if is_http else text != success

    return is_failure


def rows_with_no_probe(table: Columns, column: int) -> Bools:
    """Rows with an empty delay that are no lost probe, such as a packet capture's requests."""
    answered = np.isfinite(table.parsed[column].values)
    empty = np.zeros_like(answered)
    for row in np.flatnonzero(~answered).tolist():
        empty[row] = not table.cells[column][row].strip()

    if empty.any() and table.choice.counter is not None:
        # A row is a request if a later reply has its number. With no number, it is no probe either.
        numbers = table.cells[table.choice.counter]
        unpaired_replies = set()
        for row in reversed(range(len(numbers))):
            if answered[row]:
                unpaired_replies.add(numbers[row])
            elif numbers[row].strip():
                empty[row] &= numbers[row] in unpaired_replies
                unpaired_replies.discard(numbers[row])
        return empty

    # With no numbers to pair them by, only an empty row before nearly every reply shows it.
    before_reply = empty & np.append(answered[1:], False)
    if before_reply.sum() >= max(0.9 * answered.sum(), 3):
        return before_reply
    return np.zeros_like(answered)


def with_unlisted_losses(table: Columns, rows: Ints) -> tuple[Ints, Counter[str]]:
    """The probes' rows, with ``NO_ROW`` for each lost probe that has none, and their causes."""
    causes: Counter[str] = Counter()
    places = np.searchsorted(rows, table.error_lines)
    places, counts = np.unique(places, return_counts=True)
    counter = table.choice.counter
    if counter is not None and (numbered := _by_number(table, counter, rows)) is not None:
        causes[f"missing from the numbers in column {table.names[counter]!r}"] = int(
            np.sum(numbered == NO_ROW)
        )
        # Between the rows, an error line tells of a probe whose number is missing.
        at_ends = (places == 0) | (places == len(rows))
        counts = counts[at_ends]
        places = np.where(places[at_ends], len(numbered), 0)
        rows = numbered
    elif table.choice.clock is not None and len(places) and len(rows) > 2:
        # One failure may take several lines, so there are no more than the times leave room for.
        steps = np.diff(table.parsed[table.choice.clock].values[rows])
        with np.errstate(all="ignore"):
            room = np.pad(np.round(steps / np.median(steps)) - 1, 1, constant_values=np.nan)
        counts = np.fmin(counts, np.maximum(room[places], 1)).astype(int)
    causes["told by error text between the rows"] = int(counts.sum())
    return np.insert(rows, np.repeat(places, counts), NO_ROW), +causes


def _by_number(table: Columns, counter: int, rows: Ints) -> Ints | None:
    """The rows in the order of their sequence numbers. None if no number is missing."""
    numbers = table.parsed[counter].values[rows]
    has_number = (numbers >= 0) & (numbers < 1e15)
    steps = np.abs(np.diff(numbers[has_number]))
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    # Numbers that mostly rise by more than 1 count bytes, or every nth probe.
    if len(sizes) < 2 or sizes[counts.argmax()] != 1 or _is_shared(table, counter):
        return None
    log = PingLog()
    for row, number, is_known in zip(rows.tolist(), numbers.tolist(), has_number, strict=True):
        log.add(int(number) if is_known else None, row)
    if not len(rows) < log.size <= _MOST_MISSING * len(rows):
        return None
    return np.nan_to_num(log.replies(), nan=NO_ROW).astype(int)


def _is_shared(table: Columns, counter: int) -> bool:
    """Whether the series that ``--where`` leaves out take their numbers from the same counter."""
    if not table.selection.wanted:
        return False
    whole_rows = (row for row in table.grid.rows() if len(row) > counter)
    others = {row[counter] for row in whole_rows if not table.selection.keeps(row)}
    return any(map(str.isdecimal, others)) and others.isdisjoint(table.cells[counter])
