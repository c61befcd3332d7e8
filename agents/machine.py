"""A problem of one's own: a machine that wears, and costs more to run the more worn it is."""

import argparse
from dataclasses import dataclass

import aoi_gym


@dataclass(frozen=True)
class Machine(aoi_gym.Model):
    """The state is the level of wear, from 0 to 9, which is also the cost of running for a step.

    Running raises the level with probability ``wear``. A repair costs 6, and resets it to 0.
    """

    wear: float = 0.2
    actions = ("run", "repair")

    def start(self):
        return (0,)

    def step(self, state, action, chance):
        (level,) = state
        if action == 1:
            return (0,), 6.0
        return (min(level + chance.flip(self.wear), 9),), level

    def baselines(self):
        return {"repair at 4": lambda observations: observations[:, 0] >= 4}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000, help="env steps")
    steps = parser.parse_args().steps
    result = aoi_gym.train(Machine(), "tabular", steps=steps).result
    print(f"average cost {result.average_cost:.4f}, optimum {result.optimum:.4f}")
