"""The output of ``ping`` on Linux, macOS and Windows."""

import re
from dataclasses import dataclass, field

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.trace import Trace

# "time=14.2 ms" or "Zeit<1ms" in any language, but not the summary's "Minimum = 14ms".
_TIME = re.compile(r"[^\s\d][=<](-?\d+(?:[.,]\d+)?) ?(?:ms|m\b|[^\x00-\x7f]{2})")
_SEQUENCE = re.compile(r"(?:seq|icmp_req)[= ](\d+)")
_START = re.compile(r"^\s*(?:PING6?\b.*\bbytes|Pinging )")
_SENT = re.compile(
    r"(\d+) packets transmitted|: \D+ = (\d+), \D+ = \d+,|^\s+\D+ = (\d+), \D+ = \d+,"
)
_FAILED = re.compile(r"timed out|unreachable|general failure|transmit failed|expired", re.I)
_SIGNS = re.compile(r"icmp_(?:seq|req)[= ]\d|\bttl=\d|^Reply from |^Request timed out", re.I)
# Windows reports a time-out in its own language, as a sentence with no number in it.
_SENTENCE = re.compile(r"[^\d:]+[.。]\s*")
_WRAP = 65_536


def is_ping(lines: list[str]) -> bool:
    return any(_START.match(line) or _SIGNS.search(line) for line in lines[:100])


@dataclass
class _Session:
    """One run of ``ping``. Replies are keyed by their place in the order of sending."""

    replies: dict[int, float] = field(default_factory=dict)
    first: int | None = None
    last: int = 0
    sent: int | None = None

    def place(self, line: str) -> int:
        """Follow the sequence number through its wrap-around. Windows prints none."""
        match = _SEQUENCE.search(line)
        number = int(match[1]) if match else self.last + 1
        if self.first is not None:
            number += _WRAP * round((self.last - number) / _WRAP)
        self.first = number if self.first is None else min(self.first, number)
        self.last = max(self.last, number)
        return number

    def lost(self) -> int:
        seen = 0 if self.first is None else self.last - self.first + 1
        return max((seen if self.sent is None else self.sent) - len(self.replies), 0)


def read_ping(lines: list[str]) -> Trace:
    sessions, duplicates, bounded = [_Session()], 0, 0
    for line in lines:
        session = sessions[-1]
        if time := _TIME.search(line):
            place = session.place(line)
            if place in session.replies or "DUP!" in line:
                duplicates += 1
                continue
            below = "<" in time[0]
            bounded += below
            session.replies[place] = float(time[1].replace(",", ".")) / (2 if below else 1)
        elif sent := _SENT.search(line):
            session.sent = int(sent[1] or sent[2] or sent[3])
            sessions.append(_Session())
        elif _START.match(line):
            sessions.append(_Session())
        elif _SEQUENCE.search(line) or _FAILED.search(line) or _SENTENCE.fullmatch(line):
            session.place(line)

    delays = np.array([s.replies[place] for s in sessions for place in sorted(s.replies)])
    lost, negative = sum(session.lost() for session in sessions), int((delays < 0).sum())
    if len(delays) == negative:
        raise InputError(f"ping got no replies ({lost} lost): measure a host that answers.")
    read = ["ping output: round trips in ms, in the order sent."]
    if bounded:
        read.append(f"{bounded:,} replies marked '<1ms' are taken as 0.5 ms.")
    dropped = {"duplicate replies": duplicates, "negative, so clock error": negative}
    return Trace((delays[delays >= 0],), lost, {k: n for k, n in dropped.items() if n}, read)
