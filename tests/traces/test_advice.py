import json
import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_gym import System
from aoi_gym.report.fit import as_dict, reason
from aoi_gym.traces import replay as replaying
from aoi_gym.traces.advice import advise
from aoi_gym.traces.fit import fit
from aoi_gym.traces.link import Link, link_of
from aoi_gym.traces.reading import Trace
from aoi_gym.traces.replay import (
    AGE_ONLY,
    ClientRule,
    Performance,
    Prices,
    performance_of,
    poll,
    replay,
)
from aoi_gym.traces.suggestions import suggestions

ZERO_WAIT = ClientRule(0, 1e9)


def independent(count, seed=0):
    """Probes every 10 ms that take 400 ms one time in twenty and 20 ms otherwise, plus up to 4."""
    generator = np.random.default_rng(seed)
    trips = np.where(generator.random(count) < 0.05, 400, 20) + 4 * generator.random(count)
    return 10.0 * np.arange(count), trips


def with_outages(seed, count=6000, lose=False):
    """Probes sent into an outage come back when it ends, or never."""
    generator = np.random.default_rng(seed)
    sent = 10.0 * np.arange(count)
    trips = 20 + generator.exponential(3, count)
    for start in generator.uniform(0, sent[-1], 2 + 6 * seed):
        end = start + generator.exponential(3000 / (1 + 3 * seed))
        inside = (start <= sent) & (sent < end)
        trips[inside] = np.nan if lose else np.maximum(trips[inside], 20 + end - sent[inside])
    return sent, trips


def link(sent, trips):
    return Link(sent, np.full(len(sent), np.nanmin(trips) / 2), np.nan_to_num(trips, nan=np.inf))


def age(sent, trips, rule):
    return performance_of(link(sent, trips), rule).age_ms


def advised(sent, trips, **fields):
    return advise(fit(Trace((trips,), sent), fields, 20, "floor"))


def step_through_each_millisecond(sent, trips, rule):
    """A plain client. Returns its age in each millisecond, and the count of its requests."""
    request_delay = np.nanmin(trips) / 2
    now = sent[0]
    current_age = request_delay
    asked_at = trip = None
    ages = []
    requests = 0
    while True:
        if asked_at is not None and now - asked_at == trip:
            current_age = trip - request_delay
            asked_at = None
        if asked_at is None:
            sends = requests == 0 or current_age >= rule.send_at_age_ms
        else:
            sends = now - asked_at == rule.timeout_ms
        if sends and now > sent[-1]:
            return np.array(ages), requests
        if sends:
            asked_at = now
            trip = trips[sent <= now][-1]
            requests += 1
        ages.append(current_age)
        now += 1
        current_age += 1


@given(
    st.lists(st.tuples(st.integers(1, 60), st.integers(0, 12)), min_size=2, max_size=12),
    st.builds(ClientRule, st.integers(0, 30), st.integers(1, 30)),
)
def test_the_replay_is_a_client_stepped_through_each_millisecond(probes, rule):
    gaps, half_trips = np.array([*probes, (1, 3)], float).T
    sent = np.cumsum(gaps)
    trips = np.where(half_trips > 0, 2 * half_trips, np.nan)
    ages, requests = step_through_each_millisecond(sent, trips, rule)
    rate = requests / len(ages)
    expected = Performance(ages.mean() + 0.5, (ages**2).mean() + 3 * rate, 1000 * rate)

    prices = Prices.of(System(1, 1, penalty="quadratic", request_cost=3), slot_ms=1)
    totals = replay(link(sent, trips), rule, prices, blocks=3)
    assert Performance.of(totals) == pytest.approx(expected)


def test_independent_delays_replay_as_renewal_theory_says():
    sent, trips = independent(400_000)
    updates = trips - trips.min() / 2
    for send_at in 0, 70:
        # A cycle lasts from one reply to the next, and the age at sending is max(update, send_at).
        at_sending = np.maximum(updates, send_at)
        peaks = (at_sending**2).mean() + 2 * at_sending.mean() * trips.mean() + (trips**2).mean()
        length = at_sending.mean() + trips.mean() - updates.mean()
        expected = (peaks - (updates**2).mean()) / 2 / length
        assert age(sent, trips, ClientRule(send_at, 1e9)) == pytest.approx(expected, rel=0.02)
    assert age(sent, trips, ClientRule(0, 25)) == pytest.approx(24.3, rel=0.01)


@pytest.mark.parametrize("max_polls", [10**6, 20_000])
def test_polling_has_the_age_of_geometric_gaps(monkeypatch, max_polls):
    monkeypatch.setattr(replaying, "MAX_POLLS", max_polls)
    trips = np.where(np.random.default_rng(0).random(200_000) < 0.2, np.nan, 50)
    result = poll(link(10.0 * np.arange(len(trips)), trips), 20)
    assert (result.age_ms, result.requests_per_s) == pytest.approx((25 + 10 * 1.2 / 0.8, 50), 0.01)


@pytest.mark.parametrize("count", [1000, 20_000])
def test_on_independent_delays_a_time_out_more_than_halves_the_age(count):
    advice = advised(*independent(count))
    fresh = independent(100_000, seed=1)
    gain = 1 - age(*fresh, advice.rule) / age(*fresh, ZERO_WAIT)
    assert advice.trial.least_gain < gain
    if count == 1000:
        assert "under a minute" in advice.outlook.why
    else:
        assert advice.outlook.interval[0] < gain < advice.outlook.interval[1]
    assert gain > 0.75
    # The link may slow by a tenth.
    sent, trips = fresh
    assert age(sent, 1.1 * trips, advice.rule) < 35
    assert "accepts no reply" in advice.warnings[-1]


@pytest.mark.parametrize("lose", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_in_outages_the_advice_does_no_harm(seed, lose):
    sent, trips = with_outages(seed, lose=lose)
    advice = advised(sent, trips)
    assert advice.zero_wait.timeout_ms >= 2 * np.nanmax(trips)
    for probes in (sent, trips), with_outages(seed, 9000, lose):
        assert age(*probes, advice.rule) < 1.02 * age(*probes, advice.zero_wait)


def test_the_models_wait_is_replayed_and_not_advised():
    sent = np.arange(0, 100_000, 50.0)
    trips = 20 + (50_000 - sent) * (abs(sent - 35_000) < 15_000)
    advice = advise(fit(Trace((trips,), sent), {}, 500, "floor"))
    result = as_dict(advice)
    assert result["replayed_gain"] < 0 < result["gain"]
    assert result["zero_wait_replayed_age_ms"] == pytest.approx(age(sent, trips, ZERO_WAIT))
    assert (result["advice"]["send_at_age_ms"], result["advice"]["gain"]) == (0, 0)
    assert reason(advice)[0].startswith("That is zero-wait")


def test_a_link_that_slows_gets_a_time_out_that_it_can_meet():
    sent, trips = independent(8000)
    trips[trips < 100] *= np.linspace(1, 3, 8000)[trips < 100]
    advice = advised(sent, trips)
    assert trips[trips < 100].max() < advice.rule.timeout_ms < 400


def test_one_outage_or_a_drift_leaves_the_gain_untold():
    sent, trips = independent(30_000)
    held = np.maximum(trips, (110_000 - sent) * (sent > 100_000))
    for changed, cause in (held, "one outage"), (trips * np.linspace(1, 2, 30_000), "drifts"):
        advice = advised(sent, changed)
        assert cause in advice.outlook.why
        assert as_dict(advice)["advice"]["tried"]["gain_interval"] is None


def test_the_interval_allows_for_an_outage_that_the_trace_missed():
    sent, trips = independent(30_000)
    advice = advised(sent, trips)
    _, fresh = independent(30_000, seed=1)
    fresh = np.maximum(fresh, (104_000 - sent) * (sent > 100_000))
    gain = 1 - age(sent, fresh, advice.rule) / age(sent, fresh, advice.zero_wait)
    assert advice.outlook.interval[0] < gain < advice.trial.least_gain - 0.1


def test_probes_that_waited_show_no_gain_from_a_time_out():
    trips = independent(6000)[1]
    for sent, phrase in (np.cumsum(trips + 9) - trips, "waited for each"), (None, "has no times"):
        result = as_dict(advised(sent, trips))
        assert phrase in " ".join(result["read"])
        assert result["advice"]["timeout_ms"] > trips.max()


def test_sparse_probes_are_flagged():
    sent, trips = independent(800)
    advice = advised(100 * sent, trips)
    assert advice.rule == advice.zero_wait
    assert "1,000 ms apart" in advice.warnings[-1]


def test_the_timeout_model_suggests_a_quick_retry_and_a_prices_wait():
    sent, trips = independent(5000)
    solved, timed = suggestions(link(sent, trips), AGE_ONLY, 70, ZERO_WAIT)
    assert solved == (70, ZERO_WAIT.timeout_ms)
    assert timed.send_at_age_ms < 15
    assert 20 < timed.timeout_ms < 30
    prices = Prices.of(System(1, 1, request_cost=50), 20)
    timed = suggestions(link(sent, np.full(5000, 20.0)), prices, 190, ZERO_WAIT)[1]
    assert timed.send_at_age_ms == pytest.approx(190, rel=0.1)


def test_a_price_makes_the_client_wait():
    # With a fixed delay, the best period is the square root of twice the price.
    advice = advised(10.0 * np.arange(4000), np.full(4000, 20.0), request_cost=50)
    assert advice.rule.send_at_age_ms + 10 == pytest.approx(20 * math.sqrt(100), rel=0.1)
    advice = advised(10.0 * np.arange(4000), np.full(4000, 20.0), request_cost=50_000)
    assert advice.rule.send_at_age_ms == 1000
    assert "too short to test a longer wait" in advice.warnings[-1]


@pytest.mark.parametrize(
    "sent",
    [
        10.0 * np.arange(600),
        10.0 * (np.arange(600) % 200),
        10.0 * np.arange(600) + 1e7 * (np.arange(600) // 200),
    ],
    ids=["steady", "restarted", "paused"],
)
def test_joined_runs_make_one_steady_series(sent):
    trips = independent(600)[1]
    ordered = link_of(Trace((trips,), sent), trips / 2)
    assert (ordered.sent.tolist(), ordered.trips.tolist()) == (
        list(range(0, 6000, 10)),
        list(trips),
    )


def test_rows_in_the_order_of_their_replies_are_put_back():
    sent, trips = independent(600)
    for order in np.argsort(sent + trips), np.arange(600)[::-1]:
        ordered = link_of(Trace((trips[order],), sent[order]), trips / 2)
        assert (ordered.sent.tolist(), ordered.trips.tolist()) == (list(sent), list(trips))


@pytest.mark.parametrize("rows", ["7", "0\n0\n1\n0", "-1\n" * 300 + "5\n6\n" * 99, "5\n-1\n" * 200])
@pytest.mark.parametrize("flags", ["", "--packets 2", "--penalty deadline:2 --request-cost 9"])
def test_odd_traces_get_finite_advice(cli, tmp_path, rows, flags):
    (tmp_path / "t").write_text("rtt\n" + rows)
    advice = json.loads(cli(f"fit t --json --slot 2ms {flags}")[1])["advice"]
    assert np.isfinite([advice["timeout_ms"], advice["age_ms"], advice["polling"]["age_ms"]]).all()
    assert advice["gain_interval"] == (None if advice["gain"] else [0, 0])


def test_the_output_leads_with_the_rule(cli, tmp_path):
    (tmp_path / "t").write_text("\n".join(map(str, independent(2000)[1])))
    line = "fit t --interval 10ms --slot 20ms --packets 2"
    advice = json.loads(cli(line + " --json")[1])["advice"]
    out = cli(line)[1]
    assert "too short to tell" in out and "polling every" not in out and "prediction" not in out
    out = cli(line + " --details")[1]
    assert f"with no reply after {advice['timeout_ms']:g} ms" in out.splitlines()[0]
    places = [out.index(phrase) for phrase in ("polling every", "prediction", "sight of the links")]
    assert places == sorted(places)
    assert advice["gain"] == pytest.approx(1 - advice["age_ms"] / advice["zero_wait"]["age_ms"])
    assert advice["polling"]["requests_per_s"] == pytest.approx(advice["requests_per_s"], 0.05)


def test_a_cap_that_hides_the_age_gets_a_warning(cli, tmp_path):
    (tmp_path / "t").write_text("\n".join(map(str, independent(100)[1])))
    with warnings.catch_warnings(action="always"):
        assert "The age cap of 5 hides" in cli("fit t --slot 20ms --age-cap 5")[2]
        assert "age cap" not in cli("fit t --slot 20ms")[2]
