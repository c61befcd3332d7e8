"""The JSON that irtt writes, and RIPE Atlas's ping results."""

import json
import math
import re
from collections import defaultdict
from typing import Any

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.traces.reading.text import check_count
from aoi_gym.traces.reading.trace import CLOCK_ERROR, SKEWED, Trace, choose_link

_SPACE = re.compile(r"\s*")
_OTHER = (
    "This JSON is neither irtt's nor a RIPE Atlas ping result: save the delays as CSV, or one a "
    "line."
)


def is_json(text: str) -> bool:
    return re.match(r'\s*(\[\s*)?\{\s*["}]', text) is not None


def read_json(text: str, wanted: list[str]) -> Trace:
    records = _records(text)
    try:
        if all("round_trips" in record for record in records):
            return _read_irtt(records, wanted)
        return _read_atlas(records, wanted)
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError):
        raise InputError(_OTHER) from None


def _records(text: str) -> list[Any]:
    """The objects in one document or in several, such as one a line."""
    records, decoder, place = [], json.JSONDecoder(), 0
    try:
        while (place := _SPACE.match(text, place).end()) < len(text):  # type: ignore[union-attr]
            found, place = decoder.raw_decode(text, place)
            records += found if isinstance(found, list) else [found]
    except (ValueError, RecursionError) as error:
        raise InputError(f"Its JSON is damaged ({error}): save it again.") from None
    return records


def _read_irtt(runs: list[Any], wanted: list[str]) -> Trace:
    if wanted not in ([], ["rtt"]):
        raise InputError("irtt's JSON has no columns: drop --column, or give --column rtt.")
    rows = []
    for run in runs:
        interval = run.get("config", {}).get("params", {}).get("interval", math.nan)
        for place, probe in enumerate(run["round_trips"] or []):
            delay = probe["delay"] if probe.get("lost") in (None, False, "false") else {}
            stamps = probe.get("timestamps", {}).get("client", {}).get("send", {})
            sent = stamps.get("wall", stamps.get("monotonic", probe.get("seqno", place) * interval))
            rows.append([sent, *(delay.get(name) for name in ("rtt", "send", "receive"))])
    check_count(len(rows))
    sent, trips, *ways = np.array(rows, float).reshape(-1, 4).T / 1e6
    read = ["irtt's JSON: the delays of the request and of the update, in ns."]
    if wanted or not np.all(np.min(ways, axis=0)[np.isfinite(trips)] >= 0):
        skewed = np.any(np.less(ways, 0)) and not wanted
        read, ways = ["irtt's JSON: round trips, in ns.", *[SKEWED] * int(skewed)], [trips]
    kept = ~(trips < 0)
    return Trace(
        tuple(way[kept] for way in ways),
        sent[kept] if np.isfinite(sent).all() else None,
        dropped={} if kept.all() else {CLOCK_ERROR: int((~kept).sum())},
        read=read,
        sent_from="irtt's record",
    )


def _read_atlas(results: list[Any], wanted: list[str]) -> Trace:
    links = defaultdict(list)
    for result in results:
        if result.get("type", "ping") != "ping" or not isinstance(result["result"], list):
            raise InputError(_OTHER)
        name = "/".join(str(result[key]) for key in ("msm_id", "prb_id") if key in result)
        links[name].append(result)
    rows, dropped = [], defaultdict[str, int](int)
    for result in links[choose_link(list(links), wanted)]:
        packets = [packet for packet in result["result"] if "dup" not in packet]
        if len(packets) < len(result["result"]):
            dropped["duplicate replies"] += len(result["result"]) - len(packets)
        for place, packet in enumerate(packets):
            if not packet.keys() & {"rtt", "x", "error"}:
                raise InputError(_OTHER)
            if packet.get("rtt", 0) < 0:
                dropped[CLOCK_ERROR] += 1
            else:
                rows.append([1000 * (result.get("timestamp", math.nan) + place), packet.get("rtt")])
    check_count(len(rows))
    sent, trips = np.array(rows, float).reshape(-1, 2).T
    return Trace(
        (trips,),
        sent if np.isfinite(sent).all() else None,
        dropped=dict(dropped),
        read=["RIPE Atlas ping results: round trips, in ms."],
        sent_from="each result's time stamp, with its packets taken as 1 s apart",
    )
