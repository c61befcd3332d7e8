"""The JSON that irtt writes, and RIPE Atlas's ping results."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.flags import Flags
from aoi_gym.traces.reading.series import choose_link
from aoi_gym.traces.reading.text import check_count
from aoi_gym.traces.reading.trace import CLOCKS_DISAGREE, Trace

_NOT_SPACE = re.compile(r"\S")
_UNKNOWN_JSON = (
    "This JSON is neither irtt's nor a RIPE Atlas ping result: save the delays as CSV, or one a "
    "line."
)


def is_json(text: str) -> bool:
    """Whether the text starts as a JSON object does, or an array of them."""
    return re.match(r'\s*(\[\s*)?\{\s*["}]', text) is not None


def read_json(text: str, flags: Flags) -> Trace:
    if flags.unit:
        raise InputError("The format of this JSON sets its unit: drop --unit.")
    records = _parse_records(text)
    try:
        if all("round_trips" in record for record in records):
            return _read_irtt(records, flags)
        return _read_atlas(records, flags)
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError):
        raise InputError(_UNKNOWN_JSON) from None


def _parse_records(text: str) -> list[Any]:
    """The objects in one document or in several, such as one a line."""
    decoder = json.JSONDecoder()
    records = []
    end = 0
    while next_start := _NOT_SPACE.search(text, end):
        try:
            document, end = decoder.raw_decode(text, next_start.start())
        except (ValueError, RecursionError) as error:
            raise InputError(f"Its JSON is damaged ({error}): save it again.") from None
        if isinstance(document, list):
            records.extend(document)
        else:
            records.append(document)
    return records


def _read_irtt(runs: list[Any], flags: Flags) -> Trace:
    wanted = flags.columns
    if wanted not in ([], ["rtt"]) or flags.where:
        raise InputError("irtt's JSON has no columns: give no --where, and no --column but rtt.")
    rows = [row for run in runs for row in _irtt_rows(run)]
    check_count(len(rows))
    sent, trips, requests, updates = np.array(rows, float).reshape(-1, 4).T / 1e6

    # A missing delay is NaN, which fails this test as a negative one does.
    has_both_directions = np.all(np.minimum(requests, updates)[np.isfinite(trips)] >= 0)
    if has_both_directions and not wanted:
        legs = [requests, updates]
        notes = ["irtt's JSON: the delays of the request and of the update, in ns."]
    else:
        legs = [trips]
        notes = ["irtt's JSON: round trips, in ns."]
        if not wanted and np.any((requests < 0) | (updates < 0)):
            notes.append(CLOCKS_DISAGREE)
    times = sent if np.isfinite(sent).all() else None
    return Trace(tuple(legs), times, notes=notes, sent_from="irtt's record")


def _irtt_rows(run: Any) -> Iterator[list[float | None]]:
    """For each probe, in ns: when it was sent, its round trip, and its two one-way delays."""
    interval = run.get("config", {}).get("params", {}).get("interval", math.nan)
    for index, probe in enumerate(run["round_trips"] or []):
        is_answered = probe.get("lost") in (None, False, "false")
        delay = probe["delay"] if is_answered else {}
        stamps = probe.get("timestamps", {}).get("client", {}).get("send", {})
        scheduled = probe.get("seqno", index) * interval
        sent = stamps.get("wall", stamps.get("monotonic", scheduled))
        yield [sent, delay.get("rtt"), delay.get("send"), delay.get("receive")]


def _read_atlas(results: list[Any], flags: Flags) -> Trace:
    results_by_link = defaultdict(list)
    for result in results:
        if result.get("type", "ping") != "ping" or not isinstance(result["result"], list):
            raise InputError(_UNKNOWN_JSON)
        name = "/".join(str(result[key]) for key in ("msm_id", "prb_id") if key in result)
        results_by_link[name].append(result)

    rows = []
    duplicates = 0
    for result in choose_link("probe", results_by_link, flags):
        packets = [packet for packet in result["result"] if "dup" not in packet]
        duplicates += len(result["result"]) - len(packets)
        for index, packet in enumerate(packets):
            # A packet has a round trip, or else "x" for a time-out, or an error.
            if not packet.keys() & {"rtt", "x", "error"}:
                raise InputError(_UNKNOWN_JSON)
            sent_s = result.get("timestamp", math.nan) + index
            rows.append([1000 * sent_s, packet.get("rtt")])
    check_count(len(rows))

    sent, trips = np.array(rows, float).reshape(-1, 2).T
    return Trace(
        (trips,),
        sent if np.isfinite(sent).all() else None,
        dropped={"duplicate replies": duplicates} if duplicates else {},
        notes=["RIPE Atlas ping results: round trips, in ms."],
        sent_from="each result's time stamp, with its packets taken as 1 s apart",
    )
