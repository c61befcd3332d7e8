"""The output of ping, fping, irtt and RIPE Atlas."""

import json

import numpy as np
import pytest
from support import DATA

from aoi_gym import InputError, TooLargeError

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
        ("\x1b[32m" + MACOS.replace("time=", "time=\x1b[1m"), [10.5, 1200, 0.5], 1),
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
    ("content", "phrase"),
    [
        (LINUX + LINUX_END.replace("3 received", "5 received"), "counts 5 replies, and 3"),
        (LINUX + LINUX_END.replace("1200", "1900"), "1900 ms as the longest"),
        (GERMAN.replace("Maximum = 10", "Maximum = 70"), "70 ms as the longest"),
    ],
)
def test_a_summary_that_contradicts_the_replies_gives_a_warning(read, content, phrase):
    assert phrase in " ".join(read(content).warnings)


def test_a_count_of_probes_past_the_limit_is_refused(read):
    with pytest.raises(TooLargeError, match="5,000,000 lines or probes"):
        read(LINUX + "900000000 packets transmitted, 3 received, 99% packet loss")


# The reply, the time-out, the counts and the extremes, and the code pages that they are saved in.
LANGUAGES = [
    (
        "Ответ от {host}: {size}время={ms}мс{ttl}",
        "Превышен интервал ожидания для запроса.",
        "    Пакетов: отправлено = 4, получено = 3, потеряно = 1",
        "    Минимальное = 11мсек, Максимальное = 14 мсек, Среднее = 12 мсек",
        "число байт=32 ",
        ["cp866", "cp1251"],
    ),
    (
        "来自 {host} 的回复: {size}时间={ms}ms{ttl}",
        "请求超时。",
        "    数据包: 已发送 = 4，已接收 = 3，丢失 = 1 (25% 丢失)，",
        "    最短 = 11ms，最长 = 14ms，平均 = 12ms",
        "字节=32 ",
        ["gbk"],
    ),
    (
        "{host} からの応答: {size}時間 ={ms}ms{ttl}",
        "要求がタイムアウトしました。",
        "    パケット数: 送信 = 4、受信 = 3、損失 = 1 (25% の損失)、",
        "    最小 = 11ms、最大 = 14ms、平均 = 12ms",
        "バイト数 =32 ",
        ["shift_jis"],
    ),
    (
        "Réponse de {host}\xa0: {size}temps={ms} ms{ttl}",
        "Délai d'attente de la demande dépassé.",
        "    Paquets\xa0: envoyés = 4, reçus = 3, perdus = 1 (perte 25%),",
        "    Minimum = 11ms, Maximum = 14ms, Moyenne = 12ms",
        "octets=32 ",
        ["cp850"],
    ),
]


@pytest.mark.parametrize(
    ("reply", "timeout", "counts", "extremes", "size", "pages"),
    LANGUAGES,
    ids=["Russian", "Chinese", "Japanese", "French"],
)
def test_windows_ping_in_any_language(read, reply, timeout, counts, extremes, size, pages):
    ipv4 = {"host": "192.0.2.1", "size": size, "ttl": " TTL=57"}
    ipv6 = {"host": "2001:db8::1", "size": "", "ttl": ""}
    for fields in ipv4, ipv6:
        lines = [reply.format(ms=ms, **fields) if ms else timeout for ms in (11, 0, 14, 12)]
        for run in lines, [*lines, counts, extremes]:
            for page in "utf-8", *pages:
                trace = read("\r\n".join(run * 2).encode(page))
                assert np.array_equal(trace.probes[0], [11, np.nan, 14, 12] * 2, equal_nan=True)
                assert trace.warnings == []


def test_linux_ping_in_another_language_gives_its_interval(read):
    reply = "64 байта от 192.0.2.1: icmp_seq={} ttl=57 время={} мс\n"
    summary = "3 пакетов передано, 2 получено, 33,3333% потерь, время 400мс\n"
    trace = read(reply.format(1, "11,5") + reply.format(2, "14,0") + summary)
    assert (trace.round_trips.tolist(), trace.lost) == ([11.5, 14], 1)
    assert trace.sent.tolist() == [0, 200, 400]


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [[1, 2, 3] * 2, [*range(1, 40_000), 1, 2], range(1, 66_000)])
def test_joined_or_wrapped_ping_runs_lose_nothing(read, numbers):
    trace = read("".join(f"from h: icmp_seq={n % 65_536} time=9 ms\n" for n in numbers))
    assert (len(trace.round_trips), trace.lost) == (len(numbers), 0)


def test_fping_lists_and_hosts(read):
    lists = "a.example : 11.0 - 14.0 120\n2001:db8::1 : 5.00 6.00 - -\n"
    with pytest.raises(InputError, match=r"'a.example', '2001:db8::1'.* --where host=a.example"):
        read(lists)
    assert read(lists, ["a.example"]).round_trips.tolist() == [11, 14, 120]
    assert read(lists, where=["host=2001:db8::1"]).lost == 2
    lines = (DATA / "traces/fping.txt").read_text()
    for end in "192.0.2.1 : 11.0 - 14.0 12.0", "192.0.2.1 : xmt/rcv/%loss = 4/3/25%":
        trace = read(lines + "192.0.2.1 : duplicate for [3], 64 bytes, 40.0 ms\n" + end)
        assert (trace.round_trips.tolist(), trace.lost, trace.warnings) == ([11, 14, 12], 1, [])


def test_pings_of_two_hosts_are_not_pooled(read):
    other = LINUX.replace("host", "other").replace("10.5", "20.5")
    mixed = "".join(f"from 192.0.2.{n % 2}: icmp_seq={n // 2} time={n} ms\n" for n in range(6))
    for content, host, delays in (
        (LINUX + other, "other", [20.5, 1200, 0.5]),
        (mixed, "192.0.2.1", [1, 3, 5]),
    ):
        with pytest.raises(InputError, match=f"2 values: .*'{host}'"):
            read(content)
        assert read(content, where=[f"host={host}"]).round_trips.tolist() == delays


def test_a_pings_unit_may_change_and_the_time_of_a_failure_is_no_delay(read):
    times = "1.5 ms", "750 us", "250µs", "1.2 s"
    trace = read("".join(f"from h: icmp_seq={n} time={time}\n" for n, time in enumerate(times)))
    assert trace.round_trips.tolist() == [1.5, 0.75, 0.25, 1200]
    line = "Probing 192.0.2.1:80/tcp - {} - time={}ms\n"
    trace = read(line.format("Port is open", 9) * 3 + line.format("No response", 2001))
    assert (trace.round_trips.tolist(), trace.lost) == ([9, 9, 9], 1)


def test_irtt_gives_both_directions_unless_its_clocks_disagree(read):
    record = json.loads((DATA / "traces/irtt.json").read_text())
    record["config"] = {"params": {"interval": 20_000_000}}
    trace = read(json.dumps(record))
    assert [leg.tolist() for leg in trace.legs] == [[6.6, 8.4, 7.2], [4.4, 5.6, 4.8]]
    assert trace.sent.tolist() == [0, 20, 40, 60]
    record["round_trips"][0]["delay"] |= {"send": 12_000_000, "receive": -1_000_000}
    assert [leg.tolist() for leg in read(json.dumps(record)).legs] == [[11, 14, 12]]


def test_atlas_results_are_read_one_probe_at_a_time(read):
    packets = [{"rtt": 11}, {"rtt": 30, "dup": 1}, {"error": "sendto failed"}]
    results = [{"prb_id": n % 2, "timestamp": 120 * n, "result": packets} for n in range(4)]
    with pytest.raises(InputError, match=r"'0', '1'.* --where probe=0"):
        read(json.dumps(results))
    trace = read("\n".join(map(json.dumps, results)), ["1"])
    assert (trace.round_trips.tolist(), trace.lost) == ([11, 11], 2)
    assert trace.sent.tolist() == [120_000, 121_000, 360_000, 361_000]
