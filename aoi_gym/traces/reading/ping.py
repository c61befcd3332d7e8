"""The output of ``ping`` and ``fping``.

Ping speaks many languages, in code pages that a file does not name. So a line is known by its
shape: a reply has one field whose number carries a unit, and a summary has a row of counts.
"""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.text import check_count
from aoi_gym.traces.reading.trace import CLOCK_ERROR, Trace, choose_link, filled

# A word after a number is its unit, and not the next field's name, if no "=" follows it.
_TIME = re.compile(
    r"([=<]) ?(-?\d+(?:[.,]\d+)?) ?"
    r"(?:ms(?:ec)?(?![a-z])|(?:m|[^\x00-\x7f][^\s\d=<]{0,7})(?=\s*(?:$|\(|(?i:ttl))))"
)
_SEQUENCE = re.compile(r"(?:seq|icmp_req)[= ](\d{1,9})")
_STAMP = re.compile(r"\s*\[(\d{9,10}[.,]\d+)\]|[-\d./ \[T]*?(\d\d):(\d\d):(\d\d(?:\.\d+)?)\]?\s")
_START = re.compile(r"\s*(?:PING6?[ (].*\d|Pinging .*\d)")
# "5 packets transmitted, 3 received, 40% packet loss, time 4004ms"
_COUNTS = re.compile(r"\D*(\d+) [^\d,]+,\D*(\d+) [^%]*\d%(?:\D*(\d+) ?\D{1,8}$)?")
_LONGEST = re.compile(r"/\D+ = [\d.]+/[\d.]+/(\d+\.?\d*)")
# Windows: sent, received and lost, or the shortest, longest and mean round trip.
_THREE = re.compile(r" = (\d+)\D+ = (\d+)\D+ = (\d+)")
# Windows tells of a failure in a sentence with no number, which may follow an address. The full
# stop is that of Latin or East Asian text, or the latter's bytes in GBK, Big5 or Shift JIS.
_FAILURE = re.compile(
    r"(?:^|[:-] )[^\d:]{4,}(?:[.。]|¡[£C]|\ufffdB)\s*$|(?i:timed out|unreachable|failure|expired)"
)
_FPING = re.compile(r"(?:\[[^]]+\] )?(\S+) *: (?:(duplicate for )?\[(\d{1,9})\], (.*))")
_FPING_LIST = re.compile(r"(\S+) +:((?: (?:-|\d+\.\d+|\d{3,})){2,})\s*")
_FPING_COUNTS = re.compile(r"(\S+) *: xmt/rcv/%\w+ = (\d+)/(\d+)/")
_WRAP = 65_536
_SAMPLE = 200


def is_ping(lines: list[str]) -> bool:
    numeric = [line for line in lines[:_SAMPLE] if re.search(r"\d", line)]
    timed = list(filter(_TIME.search, numeric))
    # With IPv6 on Windows, a reply has only an address and a time. A lone one may be a title.
    replies = [line for line in timed if _TIME.search(line.partition(":")[2])]
    return (
        (len(replies) > 1 and 4 * len(replies) > len(numeric))
        or any(re.search(r"(?i)ttl=\d|seq=\d", line) for line in timed)
        or any(re.search(r"icmp_(seq|req)[= ]\d|^(PING|Pinging).*\bbytes", n) for n in numeric)
        or any(line.startswith("Reply from ") for line in numeric)
        or (len(numeric) < 9 and any(map(_THREE.search, numeric)))
    )


def is_fping(lines: list[str]) -> bool:
    head = lines[:_SAMPLE]
    lists = sum(bool(_FPING_LIST.fullmatch(line)) for line in head)
    return 2 * lists >= len(head) > 0 or any(
        _FPING.match(line) or _FPING_COUNTS.match(line) for line in head
    )


@dataclass
class _Run:
    """One run of the program. Probes are keyed by their place in the order of sending."""

    replies: dict[int, float] = field(default_factory=dict)
    stamps: dict[int, float] = field(default_factory=dict)
    first: int = 0
    last: int = -1
    numbered: bool = False
    # What its summary says.
    sent: int | None = None
    received: int = 0
    longest: float | None = None
    interval: float | None = None

    def unwrapped(self, number: int) -> int:
        ahead = (number - self.last) % _WRAP
        if self.numbered and min(ahead, _WRAP - ahead) < _WRAP // 16:
            return number + _WRAP * round((self.last - number) / _WRAP)
        return number + self.last // _WRAP * _WRAP if self.numbered and number < _WRAP else number

    def note(self, place: int) -> None:
        self.first = min(self.first, place) if self.last >= self.first else place
        self.last = max(self.last, place)

    def size(self) -> int:
        """The probes sent. A summary adds those lost at the end, unless lines are missing."""
        seen = self.last - self.first + 1
        return max(seen, self.sent or 0) if self.received <= seen else seen

    def disagreement(self) -> str | None:
        # Windows counts a router's "unreachable" as received.
        most = len(self.replies) if self.numbered else self.last - self.first + 1
        if self.sent is not None and not len(self.replies) <= self.received <= most:
            return f"counts {self.received:,} replies, and {len(self.replies):,} were read"
        longest = max(self.replies.values(), default=0)
        if self.longest is not None and abs(self.longest - longest) > 1 + longest / 100:
            return f"gives {self.longest:g} ms as the longest, and {longest:g} ms was read"
        return None


class _Log:
    """Runs joined end to end."""

    def __init__(self) -> None:
        self.runs = [_Run()]
        self.duplicates = 0

    def add(self, number: int | None, delay: float | None, line: str) -> None:
        """A reply, or with no ``delay`` a sign of a probe that has none yet."""
        run = self.runs[-1]
        place = run.last + 1 if number is None else run.unwrapped(number)
        if place in run.replies or place < run.first - _WRAP // 16:
            # The numbers have started again.
            self.runs.append(run := _Run())
            place = number or 0
        run.note(place)
        run.numbered |= number is not None
        if delay is not None:
            run.replies[place] = delay
            if stamp := _STAMP.match(line):
                clock = stamp[1] or 3600 * int(stamp[2]) + 60 * int(stamp[3]) + float(stamp[4])
                run.stamps[place] = 1000 * float(str(clock).replace(",", ".")) - delay

    def close(self, sent: int, received: int, duration: float | None = None) -> None:
        run = self.runs[-1]
        run.sent, run.received = sent, received
        run.interval = duration / (sent - 1) if duration and sent > 1 else None
        self.runs.append(_Run())

    def trace(self, program: str, read: list[str]) -> Trace:
        sizes = [run.size() for run in self.runs]
        check_count(sum(sizes))
        delays, stamps = np.full((2, sum(sizes)), math.nan)
        for run, start in zip(self.runs, np.cumsum([0, *sizes]), strict=False):
            for array, values in (delays, run.replies), (stamps, run.stamps):
                array[np.array(list(values), int) + start - run.first] = list(values.values())
        places, stamped = np.arange(len(delays)), np.flatnonzero(np.isfinite(stamps))
        told = [run.interval for run in self.runs if run.interval]
        if len(stamped) > 1:
            sent, source = filled(stamps), "the time stamps, less each round trip"
        elif told:
            sent = places * float(np.median(told))
            source = f"their numbers, {np.median(told):.4g} ms apart by the summary"
        else:
            sent, source = places * 1000.0, f"their order, and {program}'s usual interval of 1 s"
        kept = ~(delays < 0)
        dropped = Counter({"duplicate replies": self.duplicates, CLOCK_ERROR: int((~kept).sum())})
        faults = [fault for run in self.runs if (fault := run.disagreement())]
        return Trace(
            (delays[kept],),
            sent[kept],
            dropped=dict(+dropped),
            read=[f"{program} output: round trips in ms, in the order sent.", *read],
            cautions=[
                f"{program}'s summary {f}: check that the file is whole." for f in faults[:1]
            ],
            sent_from=source,
            sent_guessed=len(stamped) < 2 and not told,
        )


def read_ping(lines: list[str]) -> Trace:
    log, bounded = _Log(), 0
    for line in lines:
        sequence = _SEQUENCE.search(line)
        number = int(sequence[1]) if sequence else None
        if not sequence and _summary(log, line):
            continue
        if "DUP!" in line:
            log.duplicates += 1
        elif time := _TIME.search(line):
            bounded += time[1] == "<"
            log.add(number, float(time[2].replace(",", ".")) / (1 + (time[1] == "<")), line)
        elif _START.match(line):
            log.runs.append(_Run())
        elif number is not None:
            # A late notice about a probe that was answered is no new run.
            if log.runs[-1].unwrapped(number) not in log.runs[-1].replies:
                log.add(number, None, line)
        elif not log.runs[-1].numbered and _FAILURE.search(line):
            log.add(None, None, line)
    read = [f"{bounded:,} replies marked '<1ms' are taken as 0.5 ms."] if bounded else []
    return log.trace("ping", read)


def _summary(log: _Log, line: str) -> bool:
    """Take in the line if it is a summary's."""
    if three := _THREE.search(line):
        first, second, third = map(int, three.groups())
        if first and first == second + third:
            log.close(first, second)
        elif len(log.runs) > 1:
            log.runs[-2].longest = second
    elif counts := _COUNTS.match(line):
        log.close(int(counts[1]), int(counts[2]), float(counts[3] or 0))
    elif (longest := _LONGEST.search(line)) and "%" not in line and len(log.runs) > 1:
        log.runs[-2].longest = float(longest[1])
    else:
        return False
    return True


def read_fping(lines: list[str], wanted: list[str]) -> Trace:
    logs: dict[str, _Log] = defaultdict(_Log)
    for line in lines:
        if probe := _FPING.match(line):
            time = re.search(r"(\d+(?:\.\d+)?) ms", probe[4])
            if probe[2]:
                logs[probe[1]].duplicates += 1
            else:
                logs[probe[1]].add(int(probe[3]), float(time[1]) if time else None, line)
        elif listed := _FPING_LIST.fullmatch(line):
            log, cells = logs[listed[1]], listed[2].split()
            # With -C and no -q, the list repeats the lines above it.
            if not log.runs[-1].numbered:
                for cell in cells:
                    log.add(None, None if cell == "-" else float(cell), "")
            log.close(len(cells), len(cells) - cells.count("-"))
        elif (counts := _FPING_COUNTS.match(line)) and counts[1] in logs:
            logs[counts[1]].close(int(counts[2]), int(counts[3]))
    if not logs:
        raise InputError("It has only fping's totals: run fping with -C, which lists each delay.")
    return logs[choose_link(list(logs), wanted)].trace("fping", [])
