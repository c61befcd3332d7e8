"""The output of ``ping`` and ``fping``.

Ping speaks many languages, in code pages that a file does not name. So a line is known by its
shape: a reply has one field whose number carries a unit, and a summary has a row of counts.
"""

import re
from collections import defaultdict

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.flags import Flags
from aoi_gym.traces.reading.ping_log import PingLog
from aoi_gym.traces.reading.series import choose_link
from aoi_gym.traces.reading.trace import Trace
from aoi_gym.traces.reading.units import MILLISECONDS, unit_of

# "time=10.5 ms", or "Zeit<1ms". A word after a number is its unit, and not the next field's name,
# if no "=" follows it.
_REPLY_TIME = re.compile(
    r"(?P<relation>[=<]) ?(?P<delay>-?\d+(?:[.,]\d+)?) ?"
    r"(?P<unit>[mµμun]?s(?:ec)?(?![a-z=])|(?:m|[^\x00-\x7f][^\s\d=<]{0,7})(?=\s*(?:$|\(|(?i:ttl))))"
)
_SEQUENCE = re.compile(r"(?:seq|icmp_req)[= ](\d{1,9})")
# A line may begin with "[1700000000.25]", or with a time of day.
_STAMP = re.compile(
    r"\s*\[(?P<unix>\d{9,10}[.,]\d+)\]"
    r"|[-\d./ \[T]*?(?P<hours>\d\d):(?P<minutes>\d\d):(?P<seconds>\d\d(?:\.\d+)?)\]?\s"
)
_START = re.compile(r"\s*(?:PING6?(?:\(.*-->)?|Pinging) (?=.*\d)(?P<host>[^\s(]+)")
_ADDRESS = re.compile(r"\d+(?:\.\d+){3}|[\da-f]*(?::[\da-f]*)*::[\da-f:]*[\da-f]")
# "5 packets transmitted, 3 received, 40% packet loss, time 4004ms"
_COUNTS = re.compile(
    r"\D*(?P<sent>\d+) [^\d,]+,\D*(?P<received>\d+) [^%]*\d%(?:\D*(?P<ms>\d+) ?\D{1,8}$)?"
)
# "rtt min/avg/max/mdev = 0.5/403/1200/5 ms"
_LONGEST = re.compile(r"/\D+ = [\d.]+/[\d.]+/(\d+\.?\d*)")
# Sent, received and lost, or else the shortest, longest and mean round trip.
_WINDOWS_SUMMARY = re.compile(r" = (\d+)\D+ = (\d+)\D+ = (\d+)")
# Windows tells of a failure in a sentence with no number, which may follow an address. The full
# stop is that of Latin or East Asian text, or the latter's bytes in GBK, Big5 or Shift JIS.
_FAILURE = re.compile(
    r"(?:^|[:-] )[^\d:]{4,}(?:[.。]|¡[£C]|\ufffdB)\s*$|(?i:timed out|unreachable|failure|expired)"
)
# Some tools give the time that they waited in vain: "No response - time=2001ms".
_TIMED_FAILURE = re.compile(r"(?i)\b(no (response|reply)|timed out|refused|failed)\b.*= ?\d")

# "host : [3], 64 bytes, 12.0 ms"
_FPING_PROBE = re.compile(
    r"(?:\[[^]]+\] )?(?P<host>\S+) *: "
    r"(?P<duplicate>duplicate for )?\[(?P<number>\d{1,9})\], (?P<result>.*)"
)
_FPING_TIME = re.compile(r"(\d+(?:\.\d+)?) ms")
# "host : 11.0 - 14.0 120"
_FPING_LIST = re.compile(r"(?P<host>\S+) +:(?P<cells>(?: (?:-|\d+\.\d+|\d{3,})){2,})\s*")
# "host : xmt/rcv/%loss = 4/3/25%"
_FPING_COUNTS = re.compile(r"(?P<host>\S+) *: xmt/rcv/%\w+ = (?P<sent>\d+)/(?P<received>\d+)/")

# A file is recognised by this many of its first lines.
_SAMPLE_LINES = 200


def is_ping(lines: list[str]) -> bool:
    with_digits = [line for line in lines[:_SAMPLE_LINES] if re.search(r"\d", line)]
    if any(map(_only_ping_writes, with_digits)):
        return True
    # With IPv6 on Windows, a reply has only an address and a time. A lone one may be a title.
    one_field = (line for line in with_digits if line.count("=") < 2)
    replies = [line for line in one_field if _REPLY_TIME.search(line.partition(":")[2])]
    if len(replies) > max(1, len(with_digits) / 4):
        return True
    # A run that got no replies leaves little but its summary.
    return len(with_digits) < 9 and any(map(_WINDOWS_SUMMARY.search, with_digits))


def _only_ping_writes(line: str) -> bool:
    is_reply = _REPLY_TIME.search(line) and re.search(r"(?i)ttl=\d", line)
    has_keyword = re.search(r"icmp_(seq|req)[= ]\d|^(PING|Pinging).*\bbytes|^Reply from ", line)
    return bool(is_reply or has_keyword)


def is_fping(lines: list[str]) -> bool:
    sample = lines[:_SAMPLE_LINES]
    if any(_FPING_PROBE.match(line) or _FPING_COUNTS.match(line) for line in sample):
        return True
    lists = [line for line in sample if _FPING_LIST.fullmatch(line)]
    return bool(lists) and len(lists) >= len(sample) / 2


def read_ping(lines: list[str], flags: Flags) -> Trace:
    log = PingLog()
    upper_bounds = 0
    for line in choose_link("host", _lines_by_host(lines), flags):
        sequence = _SEQUENCE.search(line)
        number = int(sequence[1]) if sequence else None
        if number is None and _read_if_summary(line, log):
            continue
        run = log.current_run
        if "DUP!" in line:
            log.duplicates += 1
        elif number is None and _TIMED_FAILURE.search(line):
            log.add(number=None, delay=None)
        elif reply := _REPLY_TIME.search(line):
            delay = float(reply["delay"].replace(",", "."))
            # A unit that we cannot read is "ms" in another language.
            delay = round(delay * MILLISECONDS[unit_of(reply["unit"]) or "ms"], 6)
            if reply["relation"] == "<":
                upper_bounds += 1
                delay /= 2
            log.add(number, delay, _stamp_of(line))
        elif _START.match(line):
            log.start_run()
        elif number is not None:
            # A late notice about a probe that was answered is no new run.
            if run.index_of(number) not in run.replies:
                log.add(number, delay=None)
        elif not run.is_numbered and _FAILURE.search(line):
            log.add(number=None, delay=None)

    notes = []
    if upper_bounds:
        notes.append(f"{upper_bounds:,} replies marked '<1ms' are taken as 0.5 ms.")
    return log.trace("ping", notes)


def _lines_by_host(lines: list[str]) -> dict[str, list[str]]:
    """A run's first line names its host. In a file with none of those, the replies do."""
    has_first_lines = any(map(_START.match, lines[:_SAMPLE_LINES]))
    by_host: dict[str, list[str]] = defaultdict(list)
    host = ""
    for line in lines:
        if has_first_lines:
            host = start["host"] if (start := _START.match(line)) else host
        elif (address := _ADDRESS.search(line)) and address[0] != host:
            # A router's notice has an address too.
            host = address[0] if _REPLY_TIME.search(line) else host
        by_host[host].append(line)
    opening = by_host.pop("", [])
    if not by_host:
        return {"": opening}
    next(iter(by_host.values()))[:0] = opening
    return by_host


def _read_if_summary(line: str, log: PingLog) -> bool:
    """Record the line if it is part of a summary, and return whether it is."""
    if windows := _WINDOWS_SUMMARY.search(line):
        first, second, third = map(int, windows.groups())
        if first and first == second + third:
            log.end_run(sent=first, received=second)
        else:
            log.set_longest(second)
        return True
    if counts := _COUNTS.match(line):
        log.end_run(int(counts["sent"]), int(counts["received"]), float(counts["ms"] or 0))
        return True
    longest = _LONGEST.search(line)
    if longest and "%" not in line and len(log.runs) > 1:
        log.set_longest(float(longest[1]))
        return True
    return False


def _stamp_of(line: str) -> float | None:
    """The time at the start of a line, in ms."""
    stamp = _STAMP.match(line)
    if not stamp:
        return None
    if stamp["unix"]:
        return 1000 * float(stamp["unix"].replace(",", "."))
    seconds = 3600 * int(stamp["hours"]) + 60 * int(stamp["minutes"]) + float(stamp["seconds"])
    return 1000 * seconds


def read_fping(lines: list[str], flags: Flags) -> Trace:
    logs: dict[str, PingLog] = defaultdict(PingLog)
    for line in lines:
        if probe := _FPING_PROBE.match(line):
            log = logs[probe["host"]]
            if probe["duplicate"]:
                log.duplicates += 1
            else:
                time = _FPING_TIME.search(probe["result"])
                log.add(int(probe["number"]), float(time[1]) if time else None, _stamp_of(line))
        elif delay_list := _FPING_LIST.fullmatch(line):
            _read_fping_list(delay_list["cells"].split(), logs[delay_list["host"]])
        elif (counts := _FPING_COUNTS.match(line)) and counts["host"] in logs:
            logs[counts["host"]].end_run(int(counts["sent"]), int(counts["received"]))
    if not logs:
        raise InputError("It has only fping's totals: run fping with -C, which lists each delay.")
    return choose_link("host", logs, flags).trace("fping", notes=[])


def _read_fping_list(cells: list[str], log: PingLog) -> None:
    # With -C and no -q, the list repeats the lines above it.
    if not log.current_run.is_numbered:
        for cell in cells:
            log.add(number=None, delay=None if cell == "-" else float(cell))
    log.end_run(sent=len(cells), received=len(cells) - cells.count("-"))
