import copy
import pickle

import numpy as np
import pytest

import aoi_gym
from aoi_gym import System
from aoi_gym.learn import loop
from aoi_gym.learn.agents import registry
from aoi_gym.learn.task import Task

EVEN = System(0.4, 0.4, 2, 30)


def play(envs, rounds, shape=None):
    """Random play, and its regret by one call of ``regret``."""
    first = envs.reset()
    seen = [first[0] if isinstance(first, tuple) else first]
    actions = np.random.default_rng(0).integers(2, size=(rounds, *(shape or ())))
    seen += [envs.step(each)[0] for each in actions]
    envs.close()
    return aoi_gym.regret(EVEN, np.vstack(seen[:-1]), actions.ravel()).sum()


def in_subprocesses(task):
    from stable_baselines3.common.vec_env import SubprocVecEnv

    return SubprocVecEnv([task.make_env], "spawn")


WAYS = {
    "single": (lambda task: task.make_env(), 300, None),
    "copied": (lambda task: copy.deepcopy(task.make_env()), 300, None),
    "pickled": (lambda task: pickle.loads(pickle.dumps(task.make_vec(3))), 300, (3,)),
    "many chunks": (lambda task: task.make_vec(500), 100, (500,)),
    "wider than a chunk": (lambda task: task.make_vec(20_000), 3, (20_000,)),
    "sync": (lambda task: task.make_vec(2, vectorization_mode="sync"), 300, (2,)),
    "async": (lambda task: task.make_vec(2, vectorization_mode="async"), 300, (2,)),
    "sb3": (lambda task: task.make_sb3(4), 300, (4,)),
    "sb3 processes": (in_subprocesses, 300, (1,)),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_slot_is_counted_and_priced(way):
    make, rounds, shape = WAYS[way]
    task = Task(EVEN, 100, 0, lambda steps, policy: None)
    expected = play(task.make_env(), 7) + play(make(task), rounds, shape)
    assert task.steps_used == 7 + rounds * (shape or [1])[0]
    assert task._counter.regret() == pytest.approx(expected)


def idler(slots, **changes):
    def agent(task):
        env = task.make_env(**changes)
        env.reset(seed=0)
        for _ in range(slots):
            env.step(0)
        return lambda seen: seen[:, 0] > 0

    return agent


@pytest.mark.parametrize(("slots", "over"), [(0, False), (101, False), (102, True)])
def test_a_run_that_overspends_finishes_and_is_marked(slots, over):
    run = aoi_gym.train(EVEN, idler(slots), steps=100)
    assert (run.steps_used, run.over_budget) == (slots, over)


def test_learning_regret_is_the_cost_above_the_optimum():
    # At the cap the state stands still, so each further idle slot loses the cap less the optimum.
    short, long = (aoi_gym.train(EVEN, idler(slots)) for slots in (40, 140))
    lost = long.learning_regret - short.learning_regret
    assert lost == pytest.approx(100 * (30 - short.result.optimum))


def test_there_is_no_learning_regret_without_an_optimum_for_what_was_played():
    assert aoi_gym.train(EVEN, idler(9, mu=0.9)).learning_regret is None
    with pytest.warns(UserWarning, match="bound"):
        run = aoi_gym.train(System(0.4, 0.4, 3, 10, information="local"), idler(9))
    assert (run.steps_used, run.learning_regret) == (9, None)


def test_the_default_budget_grows_with_the_wait_between_choices(monkeypatch):
    monkeypatch.setitem(registry.BUILT_IN, "x", registry.AgentSpec("a:b", 5000, sojourn_times=1000))
    systems = (System(1, None, 1, 60, update_delay=f"fixed:{slots}") for slots in (2, 19))
    assert [loop.make_settings(each, "x", 0, None).steps for each in systems] == [5000, 20_000]
