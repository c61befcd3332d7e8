"""Train one of the built-in agents: ppo, dqn, tabular or plug-in."""

import argparse

import aoi_gym

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--agent", default="tabular")
parser.add_argument("--steps", type=int, help="env steps; each agent has a default")
arguments = parser.parse_args()

system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)
run = aoi_gym.train(system, arguments.agent, seed=0, steps=arguments.steps)

print(f"average age {run.result.average_age:.4f}, score {run.result.score:.3f}")
print(f"thresholds {run.result.thresholds}, optimal {aoi_gym.solve(system).thresholds}")
