"""Draw the index policy and ppo's at work on a fleet of three-state arms, into docs/images."""

import argparse
from pathlib import Path

import gymnasium as gym
import numpy as np

import aoi_gym
from aoi_gym.fleet.priorities import asked_by
from aoi_gym.learn.agents.registry import load_agent
from aoi_gym.report.figures import new_figure, save

SETTLING, SHOWN, COPIES = 50, 40, 200
STATES = np.arange(3)
LABELS = [f"asked in state {state}" for state in STATES]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=10**6, help="ppo's budget")
fleet = aoi_gym.scenario("bandit-100x40-v1")
policies = {
    "The index policy": aoi_gym.solve(fleet).policy,
    "What ppo learned": load_agent("ppo")(aoi_gym.Task(fleet, parser.parse_args().steps, seed=0)),
}


def play(policy):
    """By slot, copy and state: how many arms are there, and how many of those are asked."""
    envs = gym.make_vec("AoI/Fleet-v0", COPIES, fleet=fleet)
    states, _ = envs.reset(seed=0)
    counts = []
    for _ in range(SETTLING + SHOWN):
        asked = asked_by(policy(states), np.ones(states.shape, bool), fleet.channels)
        is_there = states[:, :, None] == STATES
        counts.append([is_there.sum(axis=1), (is_there & asked[:, :, None]).sum(axis=1)])
        states, *_ = envs.step(asked)
    return np.array(counts[SETTLING:]).swapaxes(0, 1)


figure, panels = new_figure(2, 2, size=(4.2, 2.9), sharex="row", sharey="row")
for (name, policy), top, bottom in zip(policies.items(), panels[:2], panels[2:], strict=True):
    there, asked = play(policy)
    in_state_0 = there[:, :, 0]
    top.plot(in_state_0[:, 0], ".-")
    top.axhline(fleet.channels, color="black", linestyle="--", linewidth=1)
    top.set(title=name, xlabel="slot")
    counts = np.flatnonzero(np.bincount(in_state_0.ravel()) >= 20)
    bottom.plot(
        counts, [asked[in_state_0 == count].mean(axis=0) for count in counts], ".", label=LABELS
    )
    bottom.set(xlabel="arms in state 0")
panels[0].set(ylabel="arms in state 0", ylim=(0, None))
panels[1].text(SHOWN - 1, fleet.channels + 4, "the 40 channels", ha="right")
panels[2].set(ylabel="arms asked, on average")
figure.legend(*panels[2].get_legend_handles_labels(), loc="outside lower center", ncols=3)
save(figure, Path("docs/images/arms.png"))
