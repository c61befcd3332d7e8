"""Train each built-in agent without each of its parts in turn, and print the tables of the manual.

The problems are from tuning_problems.py, and the seeds are used nowhere else. At the default budget
it takes about half an hour on two cores.
"""

import argparse
import multiprocessing
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from multiprocessing.pool import ThreadPool
from statistics import fmean
from unittest import mock

import numpy as np
from tuning_problems import TUNING

from aoi_gym import Task
from aoi_gym.envs import survey
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.problems import view_of
from aoi_gym.learn.agents.registry import load_agent
from aoi_gym.report.text import Table, number

# On the first, small gains hide in much noise. The second must be explored, or have costs of very
# different sizes.
SCORED = ["one-close", "two-slow", "local-even"]
HARD = ["engine", "routing", "two-ages", "breakdown"]
SEEDS = 200, 201, 202


def entropy(distribution):
    log_probabilities = distribution.logits.log_softmax(dim=1)
    return -(log_probabilities.exp() * log_probabilities).sum(dim=1)


def survey_with_no_hold(task, share):
    return replace(survey(task, share), slowness=1)


NO_COST_LIMIT = "cost_limit.CostLimit.__call__", lambda self, rewards, slots: rewards
NO_EXPLORER = "training_env.Explorer", lambda envs, seed: None
SHARED = {"nothing": None, "the explorer": NO_EXPLORER, "the cost limit": NO_COST_LIMIT}
# For each part: a name in aoi_gym.learn.agents and the value that turns the part off, or else
# another agent, which lacks the part.
PARTS = {
    "ppo": SHARED
    | {
        "the least-squares critic": "agents/tuned_ppo.py:train",
        "a sharpened policy for the critic": ("ppo.SHARPNESS", 1),
        "the log barrier": ("ppo.BarrierCategorical.entropy", entropy),
        "scaling by action": ("ppo.SPREAD_POWER", 0),
        "averaged weights": ("ppo.AVERAGED_SHARE", 0),
        "the critic's head start": ("ppo.WARM_UP", 0),
    },
    "dqn": SHARED
    | {
        "the repeated sweeps": ("dqn.SWEEPS", 1),
        "the choice of smoothing": ("last_layer.SMOOTHINGS", np.array([1e-9])),
        "weighting by noise": ("last_layer.NOISE_POWER", 0),
        "gradient steps": ("dqn.LEARNING_RATE", 0),
    },
    "tabular": SHARED | {"pooled advantages": ("tabular.WIDTHS", np.array([1e-3, 0.11]))},
}

# These two parts stand in for exploration, and each matters on one kind of problem alone. For each:
# what turns it off, the agents, the problem, and the budget as a multiple of the usual one.
STAND_INS = {
    "escape actions": (("experience._STALLING_SHARE", 2), list(PARTS), "timeout", 0.1),
    "holding action 0": (("training_env.survey", survey_with_no_hold), ["ppo"], "very-slow", 20),
}


@cache
def view_named(problem):
    return view_of(TUNING[problem])


def result_of(agent, part, problem, seed, steps):
    change = STAND_INS[part][0] if part in STAND_INS else PARTS[agent][part]
    patch = nullcontext()
    if isinstance(change, str):
        agent = change
    elif change:
        patch = mock.patch(f"aoi_gym.learn.agents.{change[0]}", change[1])
    view = view_named(problem)
    with patch:
        policy = load_agent(agent)(Task(view, steps, seed))
    result, _ = measure(view, policy)
    return result


def row_of(agent, part, steps, pool):
    jobs = [(agent, part, name, seed, steps) for name in SCORED + HARD for seed in SEEDS]
    results = iter(pool.starmap(result_of, jobs, chunksize=1))
    scores = [fmean(next(results).score for _ in SEEDS) for _ in SCORED]
    gaps = [max(next(results).gap for _ in SEEDS) for _ in HARD]
    gap_cells = [f"{gap:.1%}" if gap < 10 else "over 1,000%" for gap in gaps]
    return [part, *(number(score, 2) for score in scores), *gap_cells]


def stand_in_row(part, steps, pool):
    _, agents, problem, multiple = STAND_INS[part]
    budget = round(multiple * steps)
    row = [part, ", ".join(agents), problem, f"{budget:,}"]
    for left_out in "nothing", part:
        jobs = [(agent, left_out, problem, seed, budget) for agent in agents for seed in SEEDS]
        results = pool.starmap(result_of, jobs, chunksize=1)
        stalls = sum(bool(result.can_stall) for result in results)
        score = number(fmean(result.score for result in results), 2)
        row.append(f"{score}, and can stall in {stalls} of {len(jobs)} runs" if stalls else score)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agent", action="append", choices=PARTS, help="only this agent")
    parser.add_argument("--workers", type=int, default=2, help="runs at a time")
    parser.add_argument("--steps", type=int, default=10**6, help="env steps of each run")
    arguments = parser.parse_args()
    # A single worker needs no process of its own.
    new_pool = ThreadPool if arguments.workers == 1 else multiprocessing.get_context("spawn").Pool
    with new_pool(arguments.workers) as pool:
        for agent in arguments.agent or PARTS:
            rows = [row_of(agent, part, arguments.steps, pool) for part in PARTS[agent]]
            table = Table(agent, [f"{agent} without", *SCORED, *HARD], rows)
            print(table.markdown(), flush=True)
        if not arguments.agent:
            rows = [stand_in_row(part, arguments.steps, pool) for part in STAND_INS]
            header = ["part", "agents", "problem", "steps", "mean score with it", "without it"]
            print(Table("stand-ins", header, rows).markdown())


if __name__ == "__main__":
    main()
