"""What to do on a measured link."""

from dataclasses import dataclass

from aoi_gym.exact.scoring import best_zero_wait
from aoi_gym.solution import Averages, Solution
from aoi_gym.traces.fit import Fit
from aoi_gym.traces.replay import replay
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import cost_is_age


@dataclass(frozen=True)
class Advice:
    """The best policy for a fit, and the best zero-wait policy, predicted and replayed."""

    fit: Fit
    solution: Solution
    zero_wait_packets: int
    predicted: tuple[Averages, Averages]
    replayed: tuple[Averages | None, Averages | None]

    def milliseconds(self, averages: Averages | None) -> float | None:
        """The age goes on rising within a slot, which adds half a slot to its mean."""
        return None if averages is None else (averages.age + 0.5) * self.fit.slot_ms

    def gain(self, best: Averages | None, zero_wait: Averages | None) -> float | None:
        """The share saved, of the age in milliseconds or else of the cost."""
        if best is None or zero_wait is None:
            return None
        whole = abs(zero_wait.cost) + 0.5 * cost_is_age(self.fit.system)
        return round((zero_wait.cost - best.cost) / whole, 9) if whole else 0.0


def advise(fit: Fit) -> Advice:
    optimum, (packets, zero_wait) = optimum_of(fit.system), best_zero_wait(fit.system)
    predicted = optimum.full.averages, zero_wait
    replayed = replay(optimum.full, *fit.slots), replay(optimum.full, *fit.slots, packets)
    return Advice(fit, optimum.solution, packets, predicted, replayed)
