"""What the fitted system predicts for its own policies, beside a replay of them on the trace."""

from dataclasses import dataclass

from aoi_gym.solution import Averages, Solution
from aoi_gym.traces.fit import Fit
from aoi_gym.traces.link import Link
from aoi_gym.traces.pipelining import replay_in_slots
from aoi_gym.traces.replay import ClientRule, Performance, Prices, performance_of
from aoi_gym.two_way.references import best_zero_wait
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import cost_is_age


@dataclass(frozen=True)
class Prediction:
    """The fitted system's optimal policy, and its best zero-wait policy.

    Attributes:
        threshold_ms: The age at which the optimal policy sends into an empty system, if ever.
        zero_wait_packets: How many requests the best zero-wait policy keeps active.
        predicted: The optimal policy's performance in the fitted system.
        replayed: Its performance on the trace, or None if too few updates arrive to tell.
    """

    solution: Solution
    threshold_ms: float | None
    zero_wait_packets: int
    predicted: Performance
    replayed: Performance | None
    zero_wait_predicted: Performance
    zero_wait_replayed: Performance | None


def predict(fit: Fit, link: Link, prices: Prices, zero_wait: ClientRule) -> Prediction:
    """A policy with one request open is replayed as a rule, with the time-out of ``zero_wait``."""
    optimum = optimum_of(fit.system)
    zero_wait_packets, zero_wait_averages = best_zero_wait(fit.system)
    threshold = optimum.solution.thresholds[0]
    threshold_ms = threshold * fit.slot_ms if isinstance(threshold, int) else None
    is_pipelined = fit.system.packets > 1

    def replayed_in_slots(keep_active: int | None) -> Performance | None:
        averages = replay_in_slots(optimum.full, link, fit.slot_ms, keep_active)
        return None if averages is None else _in_milliseconds(averages, fit)

    if is_pipelined or threshold_ms is None:
        replayed = replayed_in_slots(keep_active=None)
    else:
        send_at = 0.0 if fit.is_zero_wait(threshold) else threshold_ms
        replayed = performance_of(link, ClientRule(send_at, zero_wait.timeout_ms), prices)
    if is_pipelined:
        zero_wait_replayed = replayed_in_slots(zero_wait_packets)
    else:
        zero_wait_replayed = performance_of(link, zero_wait, prices)

    return Prediction(
        solution=optimum.solution,
        threshold_ms=threshold_ms,
        zero_wait_packets=zero_wait_packets,
        predicted=_in_milliseconds(optimum.full.averages, fit),
        replayed=replayed,
        zero_wait_predicted=_in_milliseconds(zero_wait_averages, fit),
        zero_wait_replayed=zero_wait_replayed,
    )


def _in_milliseconds(averages: Averages, fit: Fit) -> Performance:
    # The age goes on rising within a slot, which adds half a slot to its mean.
    age_ms = (averages.age + 0.5) * fit.slot_ms
    cost = averages.cost + 0.5 if cost_is_age(fit.system) else averages.cost
    return Performance(age_ms, cost, 1000 * averages.request_rate / fit.slot_ms)
