import numpy as np
import pytest

from aoi_gym import TooLargeError, solve
from aoi_gym.report.fit import as_dict
from aoi_gym.traces.advice import advise
from aoi_gym.traces.fit import fit
from aoi_gym.traces.reading import Trace


def trace(*legs, lost=0):
    return Trace(tuple(np.append(leg, [np.nan] * lost) for leg in legs))


def bursty(count):
    return np.where(np.random.default_rng(0).random(count) < 0.2, 50, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("packets", "request_ms", "optimum"), [(1, 5, 5.7130435), (2, 10, 5.3909091)]
)
def test_independent_samples_give_back_their_distribution_and_replay_as_predicted(
    packets, request_ms, optimum
):
    # The replay goes by the clock, so a client meets only about one in four of these probes. A
    # million of them keep its sampling error well under the tolerance.
    count = 1_000_000
    fitted = fit(trace(np.full(count, request_ms), bursty(count)), {"packets": packets}, 5, "floor")
    assert solve(fitted.system).average_age == pytest.approx(optimum, rel=0.01)
    assert len(fitted.warnings) == (0 if packets == 1 else 1)
    prediction = advise(fitted, interval_ms=5).prediction
    assert prediction.replayed == pytest.approx(prediction.predicted, rel=0.01)
    assert prediction.zero_wait_replayed == pytest.approx(prediction.zero_wait_predicted, rel=0.01)


def saw_tooth_mean(requests, updates, send_at):
    """The mean age, cycle by cycle, where each probe was sent when the last was answered."""
    trips = requests + updates
    probe_times = np.cumsum(trips) - trips
    age = trips.min() / 2
    now = area = 0
    while now <= probe_times[-1]:
        probe = np.flatnonzero(probe_times <= now)[-1]
        age_at_sending = max(updates[probe], send_at)
        area += ((age + trips[probe]) ** 2 - age**2) / 2
        area += (age_at_sending**2 - updates[probe] ** 2) / 2
        now += trips[probe] + age_at_sending - updates[probe]
        age = age_at_sending
    return area / now


def test_the_replay_of_the_models_policies_is_the_area_under_the_saw_tooth():
    generator = np.random.default_rng(1)
    requests = generator.integers(1, 9, 50)
    updates = generator.integers(1, 9, 50) ** 2
    prediction = advise(fit(trace(requests, updates), {}, 1, "floor")).prediction
    threshold = prediction.solution.thresholds[0]
    assert threshold > updates.min()
    for send_at, replayed in (threshold, prediction.replayed), (0, prediction.zero_wait_replayed):
        assert replayed.age_ms == pytest.approx(saw_tooth_mean(requests, updates, send_at))


def test_a_pipelined_replay_goes_by_the_clock():
    # One outage of 10 s in 100 s adds 500 ms to the mean age, and slots of 200 ms add more.
    # Drawn one by one, its thousand delays would make many outages.
    sent = np.arange(0, 100_000, 10.0)
    trips = 20 + (60_000 - sent) * (abs(sent - 55_000) < 5000)
    result = as_dict(advise(fit(Trace((trips,), sent), {"packets": 2}, 200, "floor")))
    assert 500 < result["zero_wait_replayed_age_ms"] < 1500 < 2000 < result["zero_wait_age_ms"]


@pytest.mark.parametrize("slot_ms", [1, 5, None])
@pytest.mark.parametrize("split", ["floor", "even"])
def test_ages_in_milliseconds_do_not_depend_on_the_slot(slot_ms, split):
    # Each way takes 10 ms, so the age runs from 10 ms to 30 ms.
    result = as_dict(advise(fit(trace([20] * 300), {}, slot_ms, split)))
    assert (result["predicted_age_ms"], result["replayed_age_ms"]) == pytest.approx((20, 20))


def test_a_bad_fit_is_flagged():
    warnings = " ".join(fit(trace(np.sort(bursty(100)), lost=25), {}, 40, "floor").warnings)
    for phrase in "Too few samples (100)", "correlated", "20.0% of probes", "Rounding to slots":
        assert phrase in warnings


@pytest.mark.parametrize(
    ("extra", "phrase"), [([3000], "hangs on them"), ([999] * 9, "exactly 999"), ([0], "shortest")]
)
def test_extreme_values_are_flagged(extra, phrase):
    usual = 20 + np.random.default_rng(0).exponential(10, 500)
    assert fit(trace(usual), {}, 1, "floor").warnings == []
    assert phrase in " ".join(fit(trace([*usual, *extra]), {}, 1, "floor").warnings)


@pytest.mark.slow
def test_the_refusal_suggests_a_slot_that_fits():
    with pytest.raises(TooLargeError, match=r"--slot (\S+)ms") as refusal:
        fit(trace(bursty(500) * 20), {"packets": 2}, 0.1, "even")
    suggested = float(str(refusal.value).split("--slot ")[1].split("ms")[0])
    fitted = fit(trace(bursty(500) * 20), {"packets": 2}, suggested, "even")
    assert solve(fitted.system).average_age > 0
