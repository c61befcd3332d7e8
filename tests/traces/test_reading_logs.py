"""Monitoring logs and load tests: several series, failures, units within a line, and summaries."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA

from aoi_gym import InputError
from aoi_gym.traces.reading import read_trace

# The values of --where, then the answered probes, the lost ones, and the median round trip.
LOGS = {
    "two_hosts.csv": (["host=192.0.2.1"], 200, 0, 12.5),
    "k6_long_form.csv": (["metric_name=http_req_duration"], 12, 0, 36.7),
    "status_column.csv": ([], 27, 3, 37.2),
    "jmeter.csv": ([], 27, 3, 37),
    "sequence_gaps.csv": ([], 27, 3, 37.2),
    "error_lines.csv": ([], 27, 3, 37.2),
    "irtt_console.txt": ([], 20, 0, 0.431),
    "ping_microseconds.txt": ([], 27, 3, 3.72),
    "routeros.txt": ([], 27, 3, 1.86),
}
REFUSED = {
    "two_hosts.csv": r"'192.0.2.1', '198.51.100.7'",
    "k6_long_form.csv": "'data_received'.*=http_req_duration",
    "locust_history.csv": "summary.*record each probe",
    "mtr_report.txt": "summary.*record each probe",
}
ISO_DATE = r"(\d{4})-(\d\d)-(\d\d)T([\d:]+)Z?"
SAVED = {
    "as it is": str,
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": lambda text: text.encode("cp1252"),
    "upper case": str.upper,
    "lower case": str.lower,
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons": lambda text: re.sub(
        r"(?<![.\d])(\d+)\.(\d+)(?![.\d])", r"\1,\2", text.replace(",", ";")
    ),
    "German dates": lambda text: re.sub(ISO_DATE, r"\3.\2.\1 \4", text),
    "US dates": lambda text: re.sub(ISO_DATE, r"\2/\3/\1 \4 AM", text),
}


def saved(name, form):
    return SAVED[form]((DATA / "traces" / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize("form", SAVED)
def test_logs_give_their_values_however_they_are_saved(read, form):
    for name, (where, samples, lost, median) in LOGS.items():
        trace = read(saved(name, form), where=where)
        assert (name, len(trace.round_trips), trace.lost) == (name, samples, lost)
        assert np.median(trace.round_trips) == pytest.approx(median, abs=1e-6)
        assert trace.warnings == []
    for name, message in REFUSED.items():
        with pytest.raises(InputError, match="(?i)" + message):
            read(saved(name, form))


def test_the_command_takes_where_and_says_why_probes_were_lost(cli):
    result = json.loads(cli("fit --json --where host=192.0.2.1", DATA / "traces/two_hosts.csv")[1])
    assert (result["samples"], result["median_ms"]) == (200, 12.5)
    assert "3 marked 'false' in column 'success'" in cli("fit", DATA / "traces/jmeter.csv")[1]


LOST = 0, 7, 8, 19
DELAYS = np.array([np.nan if i in LOST else 20 + i * 7 % 10 + 0.5 for i in range(20)])


def log(header, answered, failed):
    lines = (
        (failed if i in LOST else answered).format(
            i=i, t=f"2026-03-02T09:00:{i:02}Z", d=d, whole=f"{d - 0.5:.0f}", odd=i % 2
        )
        for i, d in enumerate(DELAYS)
    )
    return "\n".join([header, *lines])


@pytest.mark.parametrize(
    "content",
    [
        log("time,http_code,rtt", "{t},20{odd},{d}", "{t},000,5001"),
        log("time,http_code,rtt", "{t},301,{d}", "{t},503,2"),
        log("time,status,rtt", "{t},1,{d}", "{t},0,0"),
        log("time,exit_code,rtt", "{t},0,{d}", "{t},1,0"),
        log("time,state,rtt", "{t},up,{d}", "{t},down,0"),
        log("time,rcode,rtt", "{t},NOERROR,{d}", "{t},SERVFAIL,3"),
        log("time,rtt,timeout,error", "{t},{d},1000,", "{t},1000,1000,EOF"),
        log("time,rtt,lost", "{t},{d},false", "{t},oops,true"),
        log("time,rtt,packet_loss", "{t},{d},0", "{t},0,100"),
        log("time,rtt,errors,label", "{t},{d},{i},timeout test", "{t},,{i},timeout test"),
        log("", "{t},OK,{d}", "{t},FAIL,0"),
        log("time,size,rtt", "{t},64,{d}", "ERROR: [Errno 101] Network is unreachable"),
        log("host,time,rtt", "a,{t},{d}", "ERROR: no connection,,"),
        log("time,label,rtt", "{t},Home ,{d}", "{t},HOME,"),
        log("seq,rtt", "{i},{d}", "ping: sendmsg: Network is unreachable"),
        log("SEQ HOST TIME STATUS", "{i} 192.0.2.1 {whole}ms500us", "{i} 192.0.2.1 timeout"),
        log("", 'ts={t} msg="probe done" dns=2ms rtt={d}ms', 'ts={t} err="i/o timeout"'),
        log("", "{t} [INFO] latency={d} ms, ok=True", "{t} [INFO] latency=0 ms, ok=False"),
    ],
)
def test_failures_are_losses_in_their_places(read, content):
    trace = read(content)
    assert np.array_equal(trace.probes[0], DELAYS, equal_nan=True)
    counts = re.findall(r"Counted as lost: (\d+)", " ".join(trace.notes))
    assert sum(map(int, counts)) == len(LOST)
    assert trace.sent is None or np.diff(trace.sent) == pytest.approx(1000)


@pytest.mark.parametrize("name", ["rrc_state", "country_code", "result"])
def test_other_numbers_mark_no_failure(read, name):
    kinds = 30 if name == "result" else 3
    rows = "".join(f"{20 + i % 7},{400 + i % kinds}\n" for i in range(60))
    assert read(f"rtt,{name}\n{rows}").lost == 0


def test_an_exit_code_of_0_is_success_even_if_most_probes_fail(read):
    assert read("rtt,exit\n5001,1\n20,0\n5003,1\n5002,1\n").round_trips.tolist() == [20]


def test_one_failure_on_two_lines_is_one_loss(read):
    rows = [f"{1_772_442_000 + 60 * i},{20 + i % 3}" for i in range(9)]
    rows[4] = "Cannot retrieve the configuration\nERROR: no route"
    assert read("\n".join(["time,ping", *rows])).lost == 1


@given(st.lists(st.booleans(), min_size=1, max_size=15), st.sampled_from([0, 1, 65_520]))
def test_every_missing_sequence_number_is_a_loss(tmp_path_factory, middle, first):
    answered = [True] * 20 + middle + [True]
    rows = [f"{(first + i) % 65_536},{9 + i % 3}\n" for i, has in enumerate(answered) if has]
    path = tmp_path_factory.getbasetemp() / "numbered.csv"
    path.write_text("seq,rtt\n" + "".join(rows * 2))
    assert read_trace(path).answered.tolist() == answered * 2


@pytest.mark.parametrize(
    "numbers", [[1, 2, 4, 3, 5, 6], [0, 10, 20, 30, 50, 60], [1, 2, 3, 1, 2, 3], [6, 5, 4, 3, 2, 1]]
)
def test_numbers_out_of_order_or_in_other_steps_lose_nothing(read, numbers):
    assert read("seq,rtt\n" + "".join(f"{n},{9 + n % 3}\n" for n in numbers)).lost == 0


def test_another_series_numbers_and_errors_are_no_losses(read):
    rows = "".join(f"{i},{host},{9 + i % 3}\n" for i, host in enumerate("aaabaaabbaa"))
    content = "seq,host,rtt\n" + rows + "ERROR: b is unreachable\n"
    assert [read(content, where=[f"host={host}"]).lost for host in "ab"] == [0, 1]


def series(header, labels, factor):
    rows = (
        f"{i},{label},{(20 + i % 3) * (factor if label == labels[0] else 1)}"
        for i, label in enumerate(labels)
    )
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    "content",
    [
        series("t,server_id,rtt", ["7"] * 600 + ["9"], 1),
        series("t,Ort,rtt", ["Köln", "Perth"] * 10, 9),
        series("", ["192.0.2.1"] * 10 + ["192.0.2.2"] * 10, 1),
        "".join(f"target={'ab'[i % 2]} rtt={20 + i % 3}ms\n" for i in range(9)),
    ],
)
def test_several_series_are_listed_and_not_pooled(read, content):
    with pytest.raises(InputError, match=r"has 2 values.*--where"):
        read(content)


def test_a_column_that_only_may_tell_series_apart_is_named(read):
    threads = read(series("t,thread,rtt", ["one", "two"] * 10, 1))
    assert "'thread'" in threads.notes[-1] and not threads.warnings
    assert (
        "medians run from 21 to 189" in read(series("t,cell,rtt", "x" * 9 + "y" * 9, 9)).warnings[0]
    )


def test_where_may_be_repeated_or_pool(read):
    content = series("t,host,rtt", "abc" * 4, 1)
    for where, count in (["host=a", "Host=B"], 8), (["host=*"], 12), (["host=a", "rtt=20"], 4):
        assert len(read(content, where=where).round_trips) == count
    with pytest.raises(InputError, match=r"No row has 'd'.*'a', 'b', 'c'"):
        read(content, where=["host=d"])


@pytest.mark.parametrize(
    "content",
    [
        "time,average_ms,maximum_ms\n1,12,14\n2,13,19\n3,12,14\n",
        "time,latency_p50,latency_p99\n1,12,14\n2,13,19\n3,12,14\n",
        "PING h (192.0.2.1) 56 bytes\n5 packets transmitted, 5 received, 0% packet loss\n",
    ],
)
def test_summaries_are_refused(read, content):
    with pytest.raises(InputError, match=r"summary.*record each probe"):
        read(content)


def test_a_duration_far_above_the_latency_is_not_taken_for_the_delay(read):
    with pytest.raises(InputError, match="unclear"):
        read("duration_ms,latency_ms\n15000,20\n14000,24\n16000,21\n")


def test_the_phases_of_a_request_need_a_column_and_a_unit(read):
    phases = (DATA / "traces" / "phases.csv").read_bytes()
    with pytest.raises(InputError, match=r"'response-time', 'Response-delay'.*--column.*--unit"):
        read(phases)
    trips = read(phases, ["response-time"], "s").round_trips
    assert (len(trips), np.median(trips)) == (220, pytest.approx(1602.5, abs=0.05))


def test_series_that_are_labelled_by_a_number_are_told_apart(read):
    series = (DATA / "traces" / "numbered_series.csv").read_text()
    with pytest.raises(InputError, match=r"'qos' has 3 values.*--where qos=0"):
        read(series)
    medians = [np.median(read(series, where=[f"qos={qos}"]).round_trips) for qos in range(3)]
    assert medians == pytest.approx([21.7, 49.35, 105.3])
    assert np.median(read(series, where=["qos=*"]).round_trips) == pytest.approx(49.35)


def test_a_number_is_mentioned_only_if_the_delays_differ_with_it(read):
    def table(levels, step, name="level"):
        rows = (
            f"{row // 100},{20 + row % 7 + step * (row // 100)}\n" for row in range(100 * levels)
        )
        return read(f"{name},rtt_ms\n" + "".join(rows))

    assert "--where level=0" in table(levels=2, step=50).warnings[0]
    assert table(levels=2, step=50, name="sinr").warnings == []
    for trace in table(levels=2, step=0), table(levels=13, step=50):
        assert "level" not in " ".join(trace.notes + trace.warnings)
