"""What a column's name says that it holds."""

import re

from aoi_gym.traces.reading.units import unit_of, words_of

# Each pattern matches whole words of a name: see `says`.
PLAINLY_DELAY = r"delays?|laten\w+|s?rtts?|round ?trip|owd|verz\w+|d.lai|retardo|задержка|延迟|遅延"
# Beside a longer delay with one of the other names, these are only a part of it.
RESPONSE_TIME = r"resp(onse)? ?time|ttfb"
DELAY = rf"{PLAINLY_DELAY}|ping|lag|{RESPONSE_TIME}"
# These may as well be the time since the start.
DURATION = r"duration|elapsed"
# With one of these, not even a name that says "delay" holds a probe's delay.
STATISTIC = r"jitter|ipdv|std|stddev|stdev|mdev|var|variance|rttvar|counts?|loss|percent|pct"
SIGNAL = r"dbm?|rssi|rsr[pq]|si?nr"
OTHER_QUANTITY = (
    r"id|seq\w*|no|index|frequency|interval|timeout|offset|bytes?|octets|bits?|size|len|length|ttl"
    r"|hops?|port|lost|drops?|rate|[kmg]?bps|[kmg]i?(b|bits?|bytes?)|speed|throughput|goodput"
    rf"|bandwidth|bitrate|packets|{SIGNAL}|status|code|temp\w*ture"
)
# The delay may vary with these, and still be that of one link.
MEASURED = f"{DELAY}|{DURATION}|{STATISTIC}|{SIGNAL}"
REQUEST = r"up|uplink|upstream|ul|forward|fwd|request|req|outbound"
UPDATE = (
    r"down|downlink|downstream|dl|reverse|rev|back|backward|return|update|response|reply|inbound"
)
SENDING = r"sen[dt]|tx|pub\w*|start|request"
RECEIVING = r"re?cv|receiv\w+|rx|sub|end|arriv\w+|response|reply|ack"
TIME = r"t|ts|time\w*|date\w*|epoch|elapsed|zeit\w*"
SEQUENCE_NUMBER = r"seq\w*"
FREQUENCY = r"counts?|frequency"
AGGREGATE = r"avg|average|mean|median|min(imum)?|max(imum)?|best|wo?rst|percentile"
# How a probe ended. A column says whether it worked, whether it failed, or gives a code or a word.
SUCCESS = r"success\w*|succeeded|ok|up|alive|reachable|passed"
FAILURE = r"err(or|no)?s?|fail\w*|exception|lost|loss|timed? ?out"
EXIT_CODE = r"exit|rc|rcode|return ?code"
STATUS = rf"status|result|outcome|state|{EXIT_CODE}|^code|(http|resp\w*|reply|err\w*) code"
OUTCOME = f"{SUCCESS}|{FAILURE}|{STATUS}"
# This one matches a whole name, so that "server_id" tells series apart and "server_time" does not.
_SERIES = re.compile(
    r"name|(pro?be?|msm) id|(.* )?(host(name)?|target|dst|dest(ination)?|src|source|server|client"
    r"|peer|url|uri|endpoint|domain|addr(ess)?|ip|label|metric|measurement|field|series|site"
    r"|location|region|node|device|sensor|interface|link|monitor|hop)( id| name)?"
)


def says(name: str, pattern: str) -> bool:
    """Whether the pattern matches whole words of the name."""
    return re.search(rf"\b({pattern})\b", " ".join(words_of(name))) is not None


def says_received(name: str) -> bool:
    return says(name, RECEIVING) and not says(name, SENDING)


def says_sent(name: str) -> bool:
    return says(name, SENDING) and not says(name, RECEIVING)


def says_series(name: str) -> bool:
    """Whether a name says that its column tells hosts, metrics or the like apart."""
    return _SERIES.fullmatch(" ".join(words_of(name))) is not None


def says_aggregate(name: str) -> bool:
    """Whether a name is that of a figure over many probes, such as "avg", "p95" or "50%"."""
    return says(name, AGGREGATE) or bool(re.search(r"(?i)\d%|(?<![a-z])p\(?[5-9]\d", name))


def says_no_delay(name: str) -> bool:
    """Whether a name says that it is no probe's delay. The last word of "hop_rtt" says it is."""
    if says(name, STATISTIC) or says_aggregate(name):
        return True
    words = [word for word in words_of(name) if not unit_of(word)]
    ends_in_delay = bool(words) and says(words[-1], PLAINLY_DELAY)
    return says(name, OTHER_QUANTITY) and not ends_in_delay
