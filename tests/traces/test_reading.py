import pytest

from aoi_gym import InputError, TooLargeError
from aoi_gym.traces import reading as traces

DELAYS = [12.5, 14.0, 9.25, 1250.75, 13.0, 11.5]
TABLE = "probe,delay (ms),note\n" + "".join(f"{i},{d},é\n" for i, d in enumerate(DELAYS))
LIST = "".join(f"{delay}\n" for delay in DELAYS)


@pytest.fixture
def read(tmp_path):
    def run(content, *args, **kwargs):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return traces.read_trace(tmp_path / "t", *args, **kwargs)

    return run


def rows(header, row):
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
    assert "delay (ms)" in trace.read[0]


def test_a_counter_is_flagged(read):
    assert "only rise" in read("".join(f"{n}\n" for n in range(1, 20))).cautions[0]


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


LINUX = """PING host (127.0.0.1) 56(84) bytes of data.
64 bytes from 127.0.0.1: icmp_seq=1 ttl=64 time=10.5 ms
64 bytes from 127.0.0.1: icmp_seq=1 ttl=64 time=99.0 ms (DUP!)
no answer yet for icmp_seq=2
64 bytes from 127.0.0.1: icmp_seq=3 ttl=64 time=0.5 ms
64 bytes from 127.0.0.1: icmp_seq=2 ttl=64 time=1200 ms
From 127.0.0.1 icmp_seq=4 Destination Host Unreachable
"""
LINUX_END = """--- host ping statistics ---
5 packets transmitted, 3 received, +1 duplicates, 40% packet loss, time 4004ms
rtt min/avg/max/mdev = 0.5/403/1200/5 ms
"""
MACOS = """PING host (127.0.0.1): 56 data bytes
64 bytes from 127.0.0.1: icmp_seq=65534 ttl=64 time=10.500 ms
Request timeout for icmp_seq 65535
64 bytes from 127.0.0.1: icmp_seq=0 ttl=64 time=1200.000 ms
64 bytes from 127.0.0.1: icmp_seq=1 ttl=64 time=0.500 ms
"""
WINDOWS = """Pinging 127.0.0.1 with 32 bytes of data:
Reply from 127.0.0.1: bytes=32 time=10ms TTL=128
Request timed out.
Reply from 127.0.0.1: Destination host unreachable.
Reply from ::1: time=1200ms
Reply from 127.0.0.1: bytes=32 time<1ms TTL=128
"""
GERMAN = """Ping wird ausgeführt für 127.0.0.1 mit 32 Bytes Daten:
Antwort von 127.0.0.1: Bytes=32 Zeit=10ms TTL=128
Zeitüberschreitung der Anforderung.
Antwort von 127.0.0.1: Bytes=32 Zeit<1ms TTL=128
    Pakete: Gesendet = 3, Empfangen = 2, Verloren = 1
    Minimum = 0ms, Maximum = 10ms, Mittelwert = 5ms
"""


@pytest.mark.parametrize(
    ("content", "delays", "lost"),
    [
        (LINUX, [10.5, 1200, 0.5], 1),
        (LINUX + LINUX_END, [10.5, 1200, 0.5], 2),
        (LINUX + LINUX_END + LINUX, [10.5, 1200, 0.5] * 2, 3),
        (MACOS, [10.5, 1200, 0.5], 1),
        (WINDOWS.replace("\n", "\r\n").encode("utf-16"), [10, 1200, 0.5], 2),
        (GERMAN.encode("cp850"), [10, 0.5], 1),
        (GERMAN.split("    Pakete")[0], [10, 0.5], 1),
    ],
)
def test_ping(read, content, delays, lost):
    trace = read(content)
    assert (trace.round_trips.tolist(), trace.lost) == (delays, lost)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("", "No numbers"),
        ("delay\n", "No numbers"),
        ('{"rtt": 5}\n{"rtt": 6}', "JSON is not read"),
        ("a diary\n2026\nrain\nmore rain\nfog\n", "Only 1 of 4 rows"),
        ("0\n0\n", "Every delay is 0"),
        ("-1\n-1\n", "No row holds a delay"),
        (b"PK\x03\x04\0\0", "not a text file"),
        ("no answer yet for icmp_seq=1\nno answer yet for icmp_seq=2\n", r"no replies \(2 lost"),
        ("probe,rtt\n1,12,5\n2,13,5\n", "decimal commas"),
    ],
)
def test_unusable_files_are_refused(read, content, named):
    with pytest.raises(InputError, match=named):
        read(content)


def test_a_trace_past_the_limit_is_refused(read):
    with pytest.raises(TooLargeError, match="5,000,000 lines"):
        read(b"1\n" * (traces.MAX_LINES + 1))
