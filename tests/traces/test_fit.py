import numpy as np
import pytest

from aoi_gym import TooLargeError, solve
from aoi_gym.report.fit import as_dict
from aoi_gym.traces.advice import advise
from aoi_gym.traces.fit import fit
from aoi_gym.traces.reading import Trace


def trace(*legs, lost=0):
    return Trace(tuple(np.append(leg, [np.nan] * lost) for leg in legs))


def bursty(count=100_000):
    return np.where(np.random.default_rng(0).random(count) < 0.2, 50, 5)


@pytest.mark.parametrize(
    ("packets", "request_ms", "optimum"), [(1, 5, 5.7130435), (2, 10, 5.3909091)]
)
def test_independent_samples_give_back_their_law_and_replay_as_predicted(
    packets, request_ms, optimum
):
    fitted = fit(trace(np.full(100_000, request_ms), bursty()), {"packets": packets}, 5, "floor")
    assert solve(fitted.system).average_age == pytest.approx(optimum, rel=0.01)
    assert len(fitted.cautions) == (packets > 1)
    model = advise(fitted, interval_ms=5).prediction
    for predicted, replayed in zip(model.predicted, model.replayed, strict=True):
        assert replayed == pytest.approx(predicted, rel=0.02)


def test_a_pipelined_replay_goes_by_the_clock():
    # One outage of 10 s in 100 s adds 500 ms to the mean age, and slots of 200 ms add more.
    # Drawn one by one, its thousand delays would make many outages.
    sent = np.arange(0, 100_000, 10.0)
    trips = 20 + (60_000 - sent) * (abs(sent - 55_000) < 5000)
    found = as_dict(advise(fit(Trace((trips,), sent), {"packets": 2}, 200, "floor")))
    assert 500 < found["zero_wait_replayed_age_ms"] < 1500 < 2000 < found["zero_wait_age_ms"]


@pytest.mark.parametrize("slot_ms", [1, 5, None])
@pytest.mark.parametrize("split", ["floor", "even"])
def test_ages_in_milliseconds_do_not_depend_on_the_slot(slot_ms, split):
    # Each way takes 10 ms, so the age runs from 10 ms to 30 ms.
    found = as_dict(advise(fit(trace([20] * 300), {}, slot_ms, split)))
    assert (found["predicted_age_ms"], found["replayed_age_ms"]) == pytest.approx((20, 20))


def test_a_bad_fit_is_flagged():
    cautions = " ".join(fit(trace(np.sort(bursty(100)), lost=25), {}, 40, "floor").cautions)
    for phrase in "Too few samples (100)", "correlated", "20.0% of probes", "Rounding to slots":
        assert phrase in cautions


@pytest.mark.parametrize(
    ("extra", "phrase"), [([3000], "hangs on them"), ([999] * 9, "exactly 999"), ([0], "shortest")]
)
def test_extreme_values_are_flagged(extra, phrase):
    usual = 20 + np.random.default_rng(0).exponential(10, 500)
    assert fit(trace(usual), {}, 1, "floor").cautions == []
    assert phrase in " ".join(fit(trace([*usual, *extra]), {}, 1, "floor").cautions)


def test_the_refusal_suggests_a_slot_that_fits():
    with pytest.raises(TooLargeError, match=r"--slot (\S+)ms") as refusal:
        fit(trace(bursty(500) * 20), {"packets": 2}, 0.1, "even")
    suggested = float(str(refusal.value).split("--slot ")[1].split("ms")[0])
    fitted = fit(trace(bursty(500) * 20), {"packets": 2}, suggested, "even")
    assert solve(fitted.system).average_age > 0
