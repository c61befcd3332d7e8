"""Measure how often the interval that ``fit`` gives for a gain holds the gain on a fresh trace."""

import argparse
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from aoi_gym.arrays import Floats
from aoi_gym.traces.advice import advise
from aoi_gym.traces.fit import fit
from aoi_gym.traces.link import link_of
from aoi_gym.traces.reading import Trace
from aoi_gym.traces.replay import performance_of

INTERVAL_MS = 20
SLOT_MS = 50
# Lower seeds had a part in choosing the interval's limits.
FIRST_SEED = 100

Generator = np.random.Generator


def independent(generator: Generator, count: int) -> Floats:
    """About 20 ms, and one probe in twenty stalls for 100 to 500 ms."""
    stalls = generator.uniform(100, 500, count) * (generator.random(count) < 0.05)
    return 14 + generator.gamma(3, 2, count) + stalls


def bursty(generator: Generator, count: int) -> Floats:
    """Good spells of 4 s on average, and bad ones of 0.4 s in which half the probes stall."""
    ends = np.cumsum(generator.geometric(np.tile([1 / 200, 1 / 20], count // 20)))
    is_bad = np.searchsorted(ends, np.arange(count)) % 2 == 1
    stalls = generator.uniform(100, 500, count) * (is_bad & (generator.random(count) < 0.5))
    return 14 + generator.gamma(3, 2, count) + stalls


def with_rare_outages(generator: Generator, count: int) -> Floats:
    """Outages hold the probes until they end. On average, they last 2 s and are 3 minutes apart."""
    trips = independent(generator, count)
    sent = INTERVAL_MS * np.arange(count)
    for start in generator.uniform(0, sent[-1], generator.poisson(sent[-1] / 180_000)):
        end = start + generator.exponential(2000)
        trips += (end - sent) * ((start <= sent) & (sent < end))
    return trips


def drifting(generator: Generator, count: int) -> Floats:
    """The delays are scaled by a factor that wanders by about 30%, with a memory of a minute."""
    memory = np.exp(-INTERVAL_MS / 60_000)
    steps = np.sqrt(1 - memory**2) * generator.normal(size=count)
    level, _ = lfilter([1], [1, -memory], steps, zi=[generator.normal()])
    return independent(generator, count) * np.exp(0.3 * level)


LINKS: dict[str, Callable[[Generator, int], Floats]] = {
    "independent": independent,
    "bursty": bursty,
    "rare outages": with_rare_outages,
    "drifting": drifting,
}


def holds(link: str, minutes: float, seed: int) -> bool | None:
    """Whether the interval holds the gain on a second trace. None if there is no interval."""
    generator = np.random.default_rng([seed, round(60 * minutes)])
    count = round(minutes * 60_000 / INTERVAL_MS)
    trace, fresh = (Trace((LINKS[link](generator, count),)) for _ in range(2))
    advice = advise(fit(trace, {}, SLOT_MS, "floor"), INTERVAL_MS)
    if not (advice.trial and advice.outlook and advice.outlook.interval):
        return None
    probes = link_of(fresh, np.full(count, fresh.round_trips.min() / 2), INTERVAL_MS)
    age, zero_wait_age = (
        performance_of(probes, rule).age_ms for rule in (advice.trial.rule, advice.zero_wait)
    )
    low, high = advice.outlook.interval
    return low <= 1 - age / zero_wait_age <= high


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="traces of each link and length")
    parser.add_argument("--minutes", type=float, nargs="+", default=[2, 10, 60])
    arguments = parser.parse_args()
    print("| link |", " | ".join(f"{minutes:g} minutes" for minutes in arguments.minutes), "|")
    print("|---" * (1 + len(arguments.minutes)) + "|")
    for link in LINKS:
        cells = []
        for minutes in arguments.minutes:
            results = [holds(link, minutes, FIRST_SEED + seed) for seed in range(arguments.seeds)]
            given = [result for result in results if result is not None]
            cells.append(f"{sum(given)} of {len(given)}" if given else "none given")
        print(f"| {link} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
