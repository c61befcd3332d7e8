"""Training for a discount, a horizon or limits."""

import json
from functools import partial

import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import aoi_gym
from aoi_gym import Fleet, NotApplicableError, System, Task, evaluate, solve, train
from aoi_gym.envs import ChoiceEnv

SYSTEM = System(gamma=1, mu=0.1, age_cap=100)
OBJECTIVES = [{"discount": 0.9}, {"horizon": 20}, {"limits": {"send": 0.04}}]


def told_the_optimum(task):
    """It reads the objective from its task, plays optimally for a while, and returns that."""
    discount = task.discount if task.discount < 1 else None
    policy = solve(SYSTEM, discount=discount, horizon=task.horizon, limits=task.limits).policy
    env = task.make_env()
    observation, _ = env.reset(seed=0)
    for step in range(20):
        clock = {"steps_left": task.horizon - step} if task.horizon else {}
        observation, _, _, truncated, _ = env.step(round(policy([observation], **clock).item()))
    assert truncated == bool(task.horizon)
    task.report(task.steps // 2, policy)
    return policy


def from_age(task, age=1):
    return lambda observations: observations[:, 0] >= age


class Radio(aoi_gym.Model):
    """A send uses 3 units of energy, and the step that must follow it 1."""

    actions = ("idle", "send", "cool")

    def start(self):
        return 0

    def allowed(self, is_hot):
        return [not is_hot, not is_hot, bool(is_hot)]

    def step(self, is_hot, action, chance):
        return int(action == 1), 2 * (action == 0) + 4 * is_hot

    def usage(self, is_hot, action):
        return {"energy": (0, 3, 1)[action]}


@pytest.mark.parametrize("keywords", OBJECTIVES, ids=str)
def test_the_optimum_of_the_tasks_objective_is_perfect(keywords):
    run = train(SYSTEM, told_the_optimum, steps=100, **keywords)
    assert [(point.gap, point.score) for point in run.curve] == [(0, 1)] * 2
    assert run.learning_regret == pytest.approx(0, abs=1e-4)
    assert run.result.cost == pytest.approx(solve(SYSTEM, **keywords).cost)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--discount 0.9", "with a discount of 0.9"),
        ("--horizon 20", "over 20 steps"),
        ("--limit send=0.04", "with send ≤ 0.04"),
    ],
)
def test_a_run_names_and_keeps_its_objective(cli, flags, words):
    command = f"train --scenario one-slow-v1 --agent {__file__}:told_the_optimum --out run"
    code, out, _ = cli(f"{command} {flags}")
    assert code == 0 and f"Verdict, {words}: " in out and "learned an optimal policy" in out
    assert json.loads(cli("evaluate run --json")[1])["gap"] == 0
    assert json.loads(cli("evaluate run --horizon inf --json")[1])["gap"] > 0


def test_a_policy_over_its_limit_is_measured_by_the_penalised_gap():
    with pytest.warns(aoi_gym.AoIWarning, match="With send ≤ 0.04, .* with the penalty"):
        run = train(SYSTEM, partial(from_age, age=2), limits={"send": 0.04})
    expected = evaluate(SYSTEM, from_age(None, 2), limits={"send": 0.04})
    assert run.result.gap is None and run.curve[-1].gap == expected.penalised_gap > 0
    assert run.settings.agent.endswith(":from_age(age=2)")


def test_a_limit_raises_the_cap_that_is_chosen():
    run = train(System(1, 0.1), partial(from_age, age=199), limits={"send": 0.005})
    assert run.result.optimum == pytest.approx(
        solve(System(1, 0.1), limits={"send": 0.005}).cost, rel=1e-3
    )


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_every_env_gives_each_steps_usage(mode):
    task = Task(Radio(), 100, 0, limits={"energy": 1, "send": 0.2})
    # The second send is masked, and acts as the first action that is allowed.
    actions, energy, sends = [1, 1, 0], [3, 1, 0], [1, 0, 0]
    env = task.make_env()
    env.reset(seed=0)
    expected = [{"energy": e, "send": s} for e, s in zip(energy, sends, strict=True)]
    assert [env.step(action)[4]["usage"] for action in actions] == expected

    envs = task.make_vec(2, max_episode_steps=1, autoreset_mode=mode)
    envs.reset(seed=0)
    used = [envs.step([1, 0])[4]["usage"]["energy"].tolist() for _ in range(2)]
    assert used == [[3, 0], [0 if mode == AutoresetMode.NEXT_STEP else 3, 0]]

    system_env = Task(SYSTEM, 100, 0, limits={"send": 0.1}).make_env()
    system_env.reset(seed=0)
    assert [system_env.step(1)[4]["usage"] for _ in range(2)] == [{"send": 1}, {"send": 0}]
    plain_env = Task(SYSTEM, 100, 0).make_env()
    plain_env.reset(seed=0)
    assert "usage" not in plain_env.step(1)[4]


@pytest.mark.slow
def test_the_stable_baselines3_env_gives_usage_even_as_it_resets():
    envs = Task(Radio(), 100, 0, limits={"energy": 1}).make_sb3(2, max_episode_steps=2)
    envs.reset()
    used = [[info["usage"]["energy"] for info in envs.step(np.array([1, 0]))[3]] for _ in range(3)]
    assert used == [[3, 0], [1, 0], [3, 0]]


def test_a_choice_env_discounts_and_counts_the_slots_that_have_no_choice():
    envs = ChoiceEnv(Radio(), 2, discount=0.5, quantities=["energy"])
    step = envs.step([1, 0], hold=3)
    assert step.slots.tolist() == [2, 3] and step.rewards.tolist() == [-2, -3.5]
    assert envs.durations.tolist() == [1.5, 1.75] and envs.usage.tolist() == [[4], [0]]


def test_counting_usage_does_not_change_what_is_played():
    plain, counting = (
        ChoiceEnv(SYSTEM, 8, budget=500, quantities=names) for names in ([], ["send"])
    )
    while plain.remaining:
        for ours, theirs in zip(plain.step([1] * 8), counting.step([1] * 8), strict=True):
            assert (ours == theirs).all()


@pytest.mark.parametrize(
    ("problem", "agent", "keywords", "message"),
    [
        (
            SYSTEM,
            "tabular",
            {"horizon": 5},
            "over 5 steps: the built-in agents learn policies with no",
        ),
        (SYSTEM, "plug-in", {"horizon": 5}, "no clock"),
        (SYSTEM, lambda task: task.make_choices(2), {"horizon": 5}, "not made for a horizon"),
        pytest.param(SYSTEM, "plain", OBJECTIVES[2], "not made for limits", marks=pytest.mark.slow),
        pytest.param(
            Fleet([SYSTEM] * 2),
            "ppo",
            OBJECTIVES[0],
            "only the average cost",
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:There is no optimum")
def test_an_agent_that_cannot_take_an_objective_says_so(problem, agent, keywords, message):
    with pytest.raises(NotApplicableError, match=message):
        train(problem, agent, steps=100, **keywords)


class Patience(aoi_gym.Model):
    """Take 1 now, or wait four steps with no choice and then get 8."""

    actions = ("now", "later")

    def start(self):
        return 0

    def allowed(self, waited):
        return [True, waited == 0]

    def step(self, waited, action, chance):
        if waited == action == 0:
            return 0, -1
        return (waited + 1) % 5, -8 * (waited == 4)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["ppo", "dqn", "tabular", "plain"])
@pytest.mark.parametrize(("discount", "action"), [(0.7, 0), (0.95, 1)])
def test_the_built_in_agents_learn_the_tasks_discount(agent, discount, action):
    """At 0.7, waiting would still pay if the steps with no choice were not discounted."""
    assert solve(Patience(), discount=discount).policy([[0]]) == action
    steps = 100_000 if agent == "plain" else 5000
    assert train(Patience(), agent, steps=steps, discount=discount).result.gap == 0


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["ppo", "tabular", "plug-in"])
def test_the_built_in_agents_learn_to_keep_a_limit(agent):
    """With no limit they would send twice as often."""
    run = train(aoi_gym.scenario("limited-even-v1"), agent, steps=150_000, limits={"send": 0.1})
    assert run.result.usage["send"] == pytest.approx(0.1, rel=0.16) and not run.over_budget


@pytest.mark.slow
def test_the_verdict_on_a_policy_over_its_limit_gives_the_penalised_gap(cli):
    _, out, _ = cli(f"train --scenario limited-even-v1 --agent {__file__}:from_age --out run")
    # Zero-wait costs 5.25, and exceeds the limit by 0.1, which has a price of 47.895.
    gap = (5.25 + 2 * 4.7895024) / 7.210498 - 1
    assert f"exceeds a limit, and whose penalised cost is {gap:.3%} above the optimum" in out
