"""Lists and tables of delays, and what holds for a trace in any format."""

import gzip

import numpy as np
import pytest
from support import DATA

from aoi_gym import InputError, TooLargeError
from aoi_gym.traces.reading import text

DELAYS = [12.5, 14.0, 9.25, 1250.75, 13.0, 11.5]
TABLE = "probe,delay (ms),note\n" + "".join(f"{i},{d},é\n" for i, d in enumerate(DELAYS))
LIST = "".join(f"{delay}\n" for delay in DELAYS)


def rows(header, row):
    """A table with a line ``row(index, delay)`` for each of ``DELAYS``."""
    return header + "\n" + "".join(row(i, delay) + "\n" for i, delay in enumerate(DELAYS))


@pytest.mark.parametrize(
    "content",
    [
        LIST,
        LIST.replace(".", ","),
        "rtt\n" + LIST.replace(".", ","),
        LIST.replace("\n", " ms\n"),
        LIST.replace("1250.75", "1,250.75"),
        str(DELAYS),
        "0\n" + LIST,
        TABLE.replace("12.5", "１２．５"),
        rows(",0", lambda i, d: f"{i},{d}"),
        TABLE,
        *(TABLE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        TABLE.encode("cp850"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        TABLE.replace("\n", "\n\n,,\n"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "  "),
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        "Run 7 of 2026,,\n\n" + TABLE,
        "sep=,\n" + TABLE + "Average,218.5,\n",
        "# a comment\n# " + TABLE,
        rows("probe,rtt", lambda i, d: f'{i},"{str(d).replace(".", ",")}"'),
        rows("probe,rtt\n-,s", lambda i, d: f"{i},{d / 1000}"),
        rows("seq,Latency_µs,jitter_us", lambda i, d: f"{i},{d * 1000},3").encode("cp1252"),
        rows("", lambda i, d: f"{1_700_000_000 + i} {d}"),
        gzip.compress(TABLE.encode("utf-16"), mtime=0),
        TABLE.replace("é", '5" disk', 1),
        TABLE.replace("é", '"left open', 1),
        TABLE.replace("é", '"two\nlines, 3"'),
        rows("when rtt", lambda i, d: f'"2026-03-01 10:00:0{i}" {d}'),
        rows("", lambda i, d: f"2026-03-01 10:00:0{i} {d}".replace(".", ",")),
        "Run no 5\n" + LIST,
        rows("hop_rtt,load", lambda i, d: f"{d},{i % 2}"),
        rows("probe,rtt,note,more,other", lambda i, d: f"{i},{d}"),
        rows("rtt,response_time", lambda i, d: f"{d},{i % 2}"),
        rows("", lambda i, d: f"len=46 ttl=57 seq={i} win=0 rtt={d} ms"),
        rows("time|rtt", lambda i, d: f"3/1/2026 1:00:0{i} PM|{d}"),
        rows("ping_ms,uplink,downlink", lambda i, d: f"{d},{9000 + i % 2},{50_000 - i % 3}"),
        rows("recv,sent", lambda i, d: f"{1.7e9 + 2 * i + d / 1000:.6f},{1.7e9 + 2 * i:.6f}"),
        rows(
            "sent,received",
            lambda i, d: f"2026-01-01T00:0{i}:00Z,2026-01-01T00:0{i}:{d / 1000:09.6f}Z",
        ),
    ],
)
def test_saved_forms_give_the_same_delays(read, content):
    trace = read(content)
    assert trace.round_trips == pytest.approx(DELAYS, abs=1e-3)
    assert trace.lost == 0


def test_two_directions(read):
    named = read(rows("downlink_ms,uplink_ms", lambda i, d: f"{d},2"))
    stamps = read(
        rows(
            "client_recv,client_send,run_id,server_recv,server_send",
            lambda i, d: f"{5000 * i + 32 + d},{5000 * i},0,{5000 * i + 2},{5000 * i + 32}",
        )
    )
    chosen = read(rows("a,b-c,d", lambda i, d: f"{d},{i + 2},{i}"), ["b-c-d", "a"])
    for trace in named, stamps, chosen:
        assert [leg.tolist() for leg in trace.legs] == [[2] * 6, DELAYS]


def test_a_spoilt_first_row_is_counted_and_not_taken_for_the_header(read):
    trace = read(TABLE.replace("12.5", "#DIV/0!"))
    assert (trace.round_trips.tolist(), trace.dropped) == (DELAYS[1:], {"not numbers": 1})
    assert "delay (ms)" in trace.notes[0]


def test_the_first_cell_with_the_wrong_decimal_mark_is_named(read):
    with pytest.raises(InputError, match=r"'12\.5' does not use the decimal comma"):
        read(LIST, decimal="comma")


def test_a_counter_is_flagged(read):
    assert "only rise" in read("".join(f"{n}\n" for n in range(1, 20))).warnings[0]


def test_negative_values_are_never_delays(read):
    marks = read("rtt\n-1\n5\n-1\ntimeout\n7\nNaN\n9\n")
    assert (marks.round_trips.tolist(), marks.lost) == ([5, 7, 9], 4)
    clock = read("rtt\n5\n-0.4\n-1.2\n7\noops\n")
    assert (clock.round_trips.tolist(), clock.lost) == ([5, 7], 0)
    assert clock.dropped == {"negative, so clock error": 2, "not numbers": 1}


@pytest.mark.parametrize(
    ("content", "flag", "settled", "first"),
    [
        ("a,b\n5,7\n4,9\n6,8\n", "--column", {"columns": ["B"]}, 7),
        ("delay,rtt\n5,7\n4,9\n6,8\n", "--column", {"columns": ["2"]}, 7),
        ("12,5\n11,7\n14,2\n", "--decimal", {"decimal": "comma"}, 12.5),
        ("rtt\n1,250\n1,100\n", "--decimal", {"decimal": "point"}, 1250),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, flag, settled, first):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert read(content, **settled).round_trips[0] == first


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("", "No numbers"),
        ("delay\n", "No numbers"),
        ('{"rtt": 5}\n{"rtt": 6}', "neither irtt"),
        ("a diary\n2026\nrain\nmore rain\nfog\n", "Only 1 of 4 rows"),
        ("0\n0\n", "Every delay is 0"),
        ("-1\n-1\n", r"no replies \(2 lost"),
        (b"PK\x03\x04\0\0", "not a text file"),
        ("no answer yet for icmp_seq=1\nno answer yet for icmp_seq=2\n", r"no replies \(2 lost"),
        ('{"round_trips": [{"seqno"', "JSON is damaged"),
        ('{"round_trips": [{"delay": {"rtt": "soon"}}]}', "neither irtt"),
        ('[{"type": "traceroute", "result": [{"hop": 1}]}]', "neither irtt"),
        (gzip.compress(LIST.encode(), mtime=0)[:-9], "gzip packing is damaged"),
        ("host : xmt/rcv/%loss = 3/3/0%, min/avg/max = 1.0/2.0/3.0", "fping with -C"),
        ("bytes\n64\n1500\n70\n", "no column holds the delay .'bytes'"),
        ("seq,ttl\n1,57\n2,56\n3,57\n", "no column holds the delay .'seq', 'ttl'"),
        ("t,Download (Mbit/s)\n1,57\n2,56\n3,57\n", "no column holds"),
        ("seq,jitter_ms\n1,5\n2,4\n3,5\n", "no column holds"),
        ("latency_ms,count\n3,100\n4,900\n5,40\n", "may be a histogram"),
        ((DATA / "traces/wireshark_no_delay.csv").read_text(), "no column holds .*'Length'"),
        ("time\n1772442000\n1772442001\n1772442002\n", "no column holds"),
        ("probe,rtt\n1,12,5\n2,13,5\n", "decimal commas"),
    ],
)
def test_unusable_files_are_refused(read, content, named):
    with pytest.raises(InputError, match=named):
        read(content)


def test_a_trace_past_the_limit_is_refused(read, monkeypatch):
    with pytest.raises(TooLargeError, match="5,000,000 lines"):
        read(b"1\n" * (text.MAX_LINES + 1))
    monkeypatch.setattr(text, "MAX_BYTES", 10_000)
    with pytest.raises(TooLargeError, match="unpacks to"):
        read(gzip.compress(b"1\n" * 5001))


# The count of answered probes, the count of lost ones, and the median round trip.
SAMPLES = {
    "clock_offset_with_rtt.csv": (5, 0, 22),
    "dotted_date.csv": (3, 0, 12.5),
    "fping.txt": (3, 1, 12),
    "irtt.json": (3, 1, 12),
    "iso_time_semicolon.csv": (3, 0, 12),
    "line_break_in_cell.csv": (4, 0, 13),
    "loss_mark_in_any_column.csv": (3, 3, 32),
    "ping_joined_runs.txt": (3, 0, 12),
    "ping_windows_chinese.txt": (3, 0, 12),
    "ping_windows_japanese.txt": (3, 0, 12),
    "ping_windows_russian.txt": (3, 0, 12),
    "ripe_atlas.json": (3, 1, 12),
    "throughput_beside_delay.csv": (5, 0, 23),
    "tshark_request_rows.csv": (3, 0, 12),
    "wireshark_icmp.csv": (3, 0, 12),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", SAMPLES)
def test_tools_layouts(read, name, pack):
    trace = read(pack((DATA / "traces" / name).read_bytes()))
    samples, lost, median = SAMPLES[name]
    assert (len(trace.round_trips), trace.lost) == (samples, lost)
    assert np.median(trace.round_trips) == pytest.approx(median)
    assert trace.warnings == []


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        ((DATA / "traces/histogram.tsv").read_text(), "histogram"),
        ("n,value\n1,5\n2,4\n3,6\n", "'value' is taken as the delay"),
        ("min_rtt_ms\n5\n4\n6\n", "'min_rtt_ms' is taken as the delay"),
        (
            "t,avg_rtt,load\n1,5,3\n2,4,1\n3,6,2\n",
            "'avg_rtt' is taken as the delay, though it sums",
        ),
        ("uplink,downlink\n5,7\n4,9\n6,8\n", "taken as one-way delays"),
    ],
)
def test_a_guess_or_a_mismatch_comes_with_a_warning(read, content, phrase):
    assert phrase in " ".join(read(content).warnings)


def test_an_empty_delay_is_a_loss_only_in_a_probe_s_row(read):
    capture = "icmp.seq,icmp.resptime\n1,\n1,11\n,\n2,\n3,\n3,14\n1,\n1,12\n"
    assert np.array_equal(read(capture).probes[0], [11, np.nan, 14, 12], equal_nan=True)
    assert read("t,rtt\n0,\n1,11\n2,\n3,\n4,14\n5,\n6,12\n").lost == 1
    assert read("seq,rtt\n1,\n2,11\n3,\n4,14\n5,\n6,12\n").lost == 3


def test_a_whole_negative_delay_that_adds_up_is_clock_error(read):
    trace = read("rtt,uplink,downlink\n20,21,-1\n-1,0,0\n24,20,4\n22,23,-1\n")
    assert (trace.round_trips.tolist(), trace.lost, len(trace.legs)) == ([20, 24, 22], 1, 1)


def seconds(i, delay=0):
    return 2 * i + delay / 1000


@pytest.mark.parametrize(
    "content",
    [
        rows("time,rtt", lambda i, d: f"{1.7e9 + seconds(i)},{d}"),
        rows("time,rtt", lambda i, d: f"{1.7e9 + seconds(i, d)},{d}"),
        rows("received_ms,rtt", lambda i, d: f"{1000 * seconds(i, d)},{d}"),
        rows("time;rtt", lambda i, d: f"1 March 2026 10:00:{seconds(i):02.0f};{d}"),
        rows("time,rtt", lambda i, d: f"{46_082 + seconds(i) / 86_400:.11f},{d}"),
        rows("time,rtt", lambda i, d: f"{1.7e9 + seconds(i) if i else '#N/A'},{d}"),
        rows("t;rtt", lambda i, d: f"{seconds(i)};{d}".replace(".", ",")),
        rows("time,rtt", lambda i, d: f"{'23:59:5' if i < 5 else '00:00:0'}{2 * i % 10},{d}"),
        rows("", lambda i, d: f"[{1.7e9 + seconds(i, d)}] from h: icmp_seq={i} time={d} ms"),
    ],
)
def test_times_of_sending(read, content):
    sent = read(content).sent
    assert sent - sent[0] == pytest.approx(2000 * np.arange(6), abs=0.01)


def test_a_log_that_stamps_each_reply_before_the_next_probe(read):
    trips = np.random.default_rng(0).choice([20, 20, 400], 50)
    sent = np.cumsum(trips) - trips
    for stamps in sent, sent + trips:
        trace = read("time_ms,rtt\n" + "\n".join(map("{},{}".format, stamps, trips)))
        assert trace.sent - trace.sent[0] == pytest.approx(sent)


def test_whole_seconds_are_spread_and_a_counter_is_no_clock(read):
    coarse = read(
        "time,rtt\n" + "".join(f"{1_700_000_000 + i // 4},{9 + i % 3}\n" for i in range(12))
    )
    assert np.diff(coarse.sent).tolist() == [250] * 11
    assert read(TABLE).sent is None
