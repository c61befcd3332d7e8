import copy
import multiprocessing
import pickle
import tempfile
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import aoi_gym
from aoi_gym import System, Task
from aoi_gym.exact.problems import view_of
from aoi_gym.learn import loop, step_counter
from aoi_gym.learn.agents import registry
from aoi_gym.models import Harvesting

EVEN = System(0.4, 0.4, 2, 30)


def play(envs, steps, num_envs=None):
    """Play at random, and return the regret of that by one call of ``regret``."""
    first = envs.reset()
    observations = [first[0] if isinstance(first, tuple) else first]
    shape = (steps, num_envs) if num_envs else steps
    actions = np.random.default_rng(0).integers(2, size=shape)
    observations += [envs.step(action)[0] for action in actions]
    envs.close()
    return aoi_gym.regret(EVEN, np.vstack(observations[:-1]), actions.ravel()).sum()


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def async_envs(task, context="fork", **arguments):
    vector_kwargs = {"context": context}
    return task.make_vec(2, vectorization_mode="async", vector_kwargs=vector_kwargs, **arguments)


def sb3_subprocess(task, start_method):
    from stable_baselines3.common.vec_env import SubprocVecEnv

    return SubprocVecEnv([task.make_env], start_method)


def sync_envs(task):
    return task.make_vec(2, vectorization_mode="sync")


def way(name, make, num_envs=None, steps=300, slow=False):
    return pytest.param(make, num_envs, steps, id=name, marks=[pytest.mark.slow] if slow else [])


@pytest.mark.parametrize(
    ("make", "num_envs", "steps"),
    [
        way("single", lambda task: task.make_env()),
        way("copied", lambda task: copy.deepcopy(task.make_env())),
        way("pickled", lambda task: pickled(task.make_vec(3)), 3),
        way("pickled task", lambda task: pickled(task).make_vec(500), 500, steps=100),
        way("many chunks", lambda task: task.make_vec(500), 500, steps=100),
        way("wider than a chunk", lambda task: task.make_vec(20_000), 20_000, steps=3),
        way("sync", sync_envs, 2),
        way("fork", async_envs, 2),
        way("forkserver", partial(async_envs, context="forkserver"), 2, slow=True),
        way("sb3", lambda task: task.make_sb3(4), 4),
        way("sb3 spawn", partial(sb3_subprocess, start_method="spawn"), 1, slow=True),
        way("spec", lambda task: gym.make(task.make_env().spec)),
        way("spec of a spec's env", lambda task: gym.make(gym.make(task.make_env().spec).spec)),
        way("pickled spec", lambda task: gym.make(pickled(task.make_env().spec))),
        way("vector from a spec", lambda task: gym.make_vec(task.make_env().spec, 3), 3),
        way("vector spec", lambda task: gym.make_vec(task.make_vec(3).spec), 3),
        way("sync spec", lambda task: gym.make_vec(sync_envs(task).spec), 2),
        way("a field at its own value", lambda task: task.make_env(mu=0.4)),
    ],
)
def test_every_slot_and_its_regret_are_counted(make, num_envs, steps):
    task = Task(EVEN, 100, 0, lambda steps, policy: None)
    expected = play(task.make_env(), 7) + play(make(task), steps, num_envs)
    assert task.steps_used == 7 + steps * (num_envs or 1)
    assert task._step_counter.regret() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "num_envs"),
    [
        (lambda task: task.make_env(mu=0.9), None),
        (lambda task: gym.make(task.make_env().spec, mu=0.9), None),
        (lambda task: gym.make(task.make_env().spec, system=System(0.9, 0.9, 2, 30)), None),
        (lambda task: task.make_sb3(2, mu=0.9), 2),
        (lambda task: async_envs(task, mu=0.9), 2),
    ],
)
def test_steps_in_another_problem_are_counted_and_have_no_regret(make, num_envs):
    task = Task(EVEN, 100, 0)
    play(make(task), 9, num_envs)
    assert task.steps_used == 9 * (num_envs or 1)
    assert task._step_counter.regret() is None


def test_a_copy_with_too_many_actions_to_store_is_still_counted(monkeypatch):
    monkeypatch.setattr(step_counter, "_MAX_ACTION_BYTES", 1000)
    task = Task(EVEN, 100, 0)
    play(async_envs(task), 100, 2)
    assert task.steps_used == 200
    assert task._step_counter.regret() is None


def test_the_steps_of_a_killed_worker_are_counted():
    task = Task(EVEN, 100, 0)
    envs = async_envs(task)
    envs.reset(seed=0)
    for _ in range(5):
        envs.step([1, 1])
    envs.close(terminate=True)
    assert task.steps_used == 10


def test_regret_is_of_the_observations_before_an_agent_changed_them():
    task = Task(EVEN, 100, 0)
    envs = task.make_choices(4)
    observations = envs.observations
    expected = aoi_gym.regret(EVEN, observations, 0).sum()
    envs.step([0] * 4)
    observations[:, 0] = 25
    assert task._step_counter.regret() == pytest.approx(expected)


@pytest.mark.parametrize("problem", [EVEN, Harvesting(age_cap=8)])
def test_the_spec_of_a_tasks_env_is_the_usual_json(problem):
    task = Task(problem, 100, 0)
    view = view_of(problem)
    arguments = {view.env_keyword: problem, "max_episode_steps": 9}
    env = task.make_env(max_episode_steps=9)
    assert env.unwrapped.system == problem
    assert env.spec.to_json() == gym.make(view.env_id, **arguments).spec.to_json()
    envs = gym.make_vec(EnvSpec.from_json(task.make_vec(3).spec.to_json()))
    assert (envs.num_envs, envs.system) == (3, problem)


def test_a_run_leaves_no_folder_and_a_later_step_warns(tmp_path, monkeypatch):
    envs = []

    def agent(task):
        envs.append(pickled(task.make_env()))
        play(envs[0], 5)
        return lambda observations: observations[:, 0] > 0

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert aoi_gym.train(EVEN, agent).steps_used == 5
    with pytest.warns(aoi_gym.AoIWarning, match="not counted"):
        envs[0].step(0)
    assert list(tmp_path.iterdir()) == []


def sojourn_times(envs):
    """The slots of 20 steps that always send, which only the random streams decide."""
    return tuple(tuple(envs.step([1] * envs.num_envs).slots.tolist()) for _ in range(20))


def test_choice_envs_have_their_own_streams_which_the_seed_decides():
    def three_envs(seed):
        task = Task(EVEN, 10_000, seed)
        all_envs = [task.make_choices(4), task.make_choices(4), pickled(task).make_choices(4)]
        return [sojourn_times(envs) for envs in all_envs]

    assert three_envs(0) == three_envs(0)
    assert len({*three_envs(0), *three_envs(1)}) == 6


def test_choice_envs_share_what_is_left_of_the_budget():
    task = Task(EVEN, 1000, 0)
    play(task.make_env(), 100)
    first, second = task.make_choices(3), task.make_choices(5)
    while first.remaining or second.remaining:
        first.step([1] * 3)
        second.step([1] * 5, hold=2)
        assert first.remaining == second.remaining == 1 - (task.steps_used - 100) / 900
    assert first.slots + second.slots == 900
    assert min(first.slots, second.slots) > 200


def spend_all(envs):
    while envs.remaining:
        envs.step([1] * envs.num_envs)


def test_a_choice_env_in_another_process_shares_the_budget_too():
    task = Task(EVEN, 1000, 0)
    play(task.make_env(), 100)
    here, there = task.make_choices(3), task.make_choices(3)
    worker = multiprocessing.get_context("fork").Process(target=spend_all, args=[there])
    worker.start()
    worker.join()
    assert (task.steps_used, here.remaining) == (1000, 0)


def test_a_choice_env_with_a_budget_of_its_own_may_overspend():
    task = Task(EVEN, 100, 0)
    spend_all(task.make_choices(3, budget=250))
    assert task.steps_used == 250


def idler(slots):
    def agent(task):
        env = task.make_env()
        env.reset(seed=0)
        for _ in range(slots):
            env.step(0)
        return lambda observations: observations[:, 0] > 0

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


def test_there_is_no_learning_regret_without_an_exact_optimum():
    with pytest.warns(UserWarning, match="bound"):
        run = aoi_gym.train(System(0.4, 0.4, 3, 10, information="local"), idler(9))
    assert (run.steps_used, run.learning_regret) == (9, None)


def test_the_default_budget_grows_with_the_sojourn_time(monkeypatch):
    monkeypatch.setitem(registry.BUILT_IN, "x", registry.AgentSpec("a:b", 5000, least_choices=1000))
    for delay, steps in (2, 5000), (19, 20_000):
        system = System(1, None, 1, 60, update_delay=f"fixed:{delay}")
        assert loop.make_settings(system, "x", 0, None).steps == steps
