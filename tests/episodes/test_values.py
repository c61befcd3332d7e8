"""Known optima of problems that end, and the traps on the way to them."""

import math
import pickle
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse
from support import assert_mean, close_to
from textbook import AnyGambler, Gambler, Inventory, car_rental, random_policy

import aoi_gym
from aoi_gym import AoIWarning, InputError, evaluate, from_arrays, from_gymnasium, regret, solve

pytestmark = pytest.mark.filterwarnings("ignore:The policy has no clock")

# The time limit, and the returns of: the optimum, that with no limit, that with a discount of 0.99
# and no limit, and random actions.
TOY_ENVS = {
    "FrozenLake-v1": (100, 0.7441902878, 14 / 17, 0.5420259320, 0.0139397960),
    "FrozenLake8x8-v1": (200, 0.9132201502, 1, 0.4146403618, 0.0019013955),
    "Taxi-v4": (200, 7.93, 7.93, 6.3274643149, -771.0909994),
    "Taxi-v4 rainy": (200, 3.9545745166, 3.9545745166, 2.2476293236, -772.5165086),
    "CliffWalking-v1": (None, -13, -13, -12.2478977001, -65375.13040),
    "CliffWalkingSlippery-v1": (None, -64.7091759100, -64.7091759100, -46.3526721817, -65375.13040),
}


def toy_env(name):
    return gym.make("Taxi-v4", is_rainy=True) if name.endswith("rainy") else gym.make(name)


def walk(*actions, terminal, start=0):
    """From a list for each action, which has each state's next state and cost."""
    steps = np.array(actions)
    matrices = [np.eye(steps.shape[1])[targets.astype(int)] for targets in steps[..., 0]]
    return from_arrays(matrices, costs=steps[..., 1].T, terminal=terminal, start=start)


@pytest.mark.parametrize("name", TOY_ENVS)
def test_the_toy_envs(name):
    time_limit, *optima, at_random = TOY_ENVS[name]
    model = from_gymnasium(toy_env(name))
    assert model.time_limit == time_limit
    cases = {}, {"horizon": math.inf}, {"horizon": math.inf, "discount": 0.99}
    for keywords, optimum in zip(cases, optima, strict=True):
        best = solve(model, **keywords)
        assert best.expected_return == close_to(optimum, 9)
        assert best.lower_bound <= best.cost <= best.upper_bound <= best.lower_bound + 1e-6
        assert evaluate(model, best.policy, **keywords).expected_return == close_to(optimum, 9)
    result = evaluate(model, random_policy(len(model.actions)))
    assert result.expected_return == close_to(at_random, 8)
    # Random play is so bad that a score against it would flatter every agent.
    assert result.score is None and result.gap == close_to(abs(at_random / optima[0] - 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", TOY_ENVS)
def test_the_exact_figures_are_the_means_of_gymnasiums_own_episodes(name):
    env = toy_env(name)
    count = env.action_space.n
    best = solve(env, discount=0.99, horizon=math.inf).policy(np.arange(env.observation_space.n))
    probabilities = 0.9 * np.eye(count)[best] + 0.1 / count
    exact = evaluate(env, lambda states: probabilities[states])

    generator, episodes = np.random.default_rng(0), []
    for seed in range(300):
        state, _ = env.reset(seed=seed)
        rewards, terminated, truncated = [], False, False
        while not (terminated or truncated):
            action = generator.integers(count) if generator.random() < 0.1 else best[state]
            state, reward, terminated, truncated, _ = env.step(int(action))
            rewards.append(reward)
        episodes.append([sum(rewards), len(rewards), terminated])
    expected = exact.expected_return, exact.episode_length, exact.end_probability
    for samples, mean in zip(np.transpose(episodes), expected, strict=True):
        assert_mean(samples, mean, slack=0.01)


def test_the_gambler():
    best = solve(AnyGambler())
    assert -best.values([[25], [50], [75]]) == close_to([0.16, 0.4, 0.64], 12)
    for capital, stakes in (51, {1, 49}), (64, {11, 14, 36}):
        q_values = best.q_values([[capital]])[0]
        assert set(np.flatnonzero(q_values < q_values.min() + 1e-12) + 1) == stakes
    assert solve(Gambler(heads=0.55, capital=10)).expected_return == close_to(0.8655693689, 9)
    assert best.q_values([[0], [100]]).tolist() == [[0] * 50] * 2


@pytest.mark.slow
def test_the_car_rental():
    transitions, rewards, allowed = car_rental()
    best = solve(from_arrays(transitions, rewards=rewards, allowed=allowed), discount=0.9)
    assert -best.values([0, 220, 440]) == close_to([421.4140634, 574.9483240, 636.9896068], 9)


def test_putermans_inventory():
    best = solve(Inventory(), horizon=3)
    stocks = [[0], [1], [2], [3]]
    assert (-16 * best.values(stocks)).tolist() == [67, 129, 194, 227]
    assert best.policy(stocks).tolist() == [3, 0, 0, 0]
    assert best.policy([[0]] * 3, steps_left=[3, 1, 2]).tolist() == [3, 0, 2]
    assert best.average_cost is None and best.as_dict()["total_cost"] == -67 / 16
    assert pickle.loads(pickle.dumps(best)).policy(stocks, steps_left=2).tolist() == [2, 0, 0, 0]
    with pytest.raises(InputError, match=r"steps_left is 4, .* from 1 to 3"):
        best.policy(stocks, steps_left=4)
    with pytest.raises(InputError, match="there is no horizon"):
        solve(Inventory()).values(stocks, steps_left=1)


def test_ties_are_broken_towards_ending():
    lake = from_gymnasium(gym.make("FrozenLake8x8-v1"))
    best = solve(lake, horizon=math.inf)
    assert evaluate(lake, best.policy, horizon=math.inf).end_probability == 1

    def first_tie(states):
        return best.q_values(states).round(9).argmin(axis=1)

    with pytest.warns(AoIWarning, match="may never end.* probability 0.* still finite"):
        looping = evaluate(lake, first_tie, horizon=math.inf)
    assert (looping.expected_return, looping.gap, looping.episode_length) == (0, 1, math.inf)


@pytest.mark.parametrize("keywords", [{}, {"horizon": math.inf}])
def test_the_optimum_does_not_dawdle_where_it_has_time_to_spare(keywords):
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    policy = solve(lake, **keywords).policy
    result = evaluate(lake, lambda states: policy(states))
    assert (result.expected_return, result.episode_length) == (1, 6)


@pytest.mark.parametrize("keywords", [{}, {"discount": 0.9}, {"horizon": 5}])
def test_the_optimum_ends_even_if_waiting_is_as_good(keywords):
    model = walk([(0, 0), (1, 0)], [(1, 0), (1, 0)], terminal=[1])
    assert evaluate(model, solve(model, **keywords).policy, **keywords).episode_length == 1


def test_each_way_of_never_ending_is_named():
    def cycle(first, second, **keywords):
        return walk(
            [(1, first), (0, second), (2, 0)], [(2, 5), (2, 5), (2, 0)], terminal=[2], **keywords
        )

    def stay(states):
        return 0 * states

    with pytest.warns(AoIWarning, match="No optimal policy is sure to end"):
        assert solve(cycle(0, 0)).cost == 0
    assert solve(cycle(2, -1)).cost == 5 and solve(cycle(2, -1, start=1)).cost == 4
    with pytest.warns(AoIWarning, match="then loses without end"):
        endless = evaluate(cycle(2, -1), stay)
    assert (endless.cost, endless.gap, endless.end_probability) == (math.inf, math.inf, 0)

    for costs, fault, total in ((1, -2), "unbounded", "-inf"), ((1, -1), "no total", "nan"):
        with pytest.raises(InputError, match=f"through the state 0.* {fault}"):
            solve(cycle(*costs))
        with pytest.warns(AoIWarning) as caught:
            result = evaluate(cycle(*costs), stay)
        assert (str(result.cost), result.gap) == (total, None)
        assert fault in str(caught[0].message) and "may never end" in str(caught[1].message)
    assert solve(cycle(1, -2), horizon=4).cost == -2

    with pytest.raises(InputError, match="From the state 0, every policy may never end"):
        solve(walk([(0, 1), (1, 0)], terminal=[1]))


def test_a_cycle_that_cannot_be_reached_changes_only_its_own_values():
    model = walk([(4, 3), (1, -1), (2, 1), (1, 0), (4, 0)], terminal=[4])
    assert solve(model).values(range(5)).tolist() == [3, -math.inf, math.inf, -math.inf, 0]


def test_a_fair_bet_costs_nothing_however_it_is_rounded():
    class Fair(aoi_gym.EpisodicModel):
        actions = ("bet", "leave")

        def start(self):
            return 0

        def is_terminal(self, state):
            return state == 1

        def step(self, state, action, chance):
            return (1, -1) if action else (0, -7 if chance.flip(0.1 + 0.2) else 3)

    assert solve(Fair()).cost == -1


@pytest.mark.parametrize("depth", [5, 40])
def test_a_gain_that_rounding_hides_is_found(depth):
    # Climbing is free, and wins in the end, though a try succeeds with a probability of 0.1^depth.
    climb = np.eye(depth + 1, k=1) * 0.1
    climb[:-1, 0] += 0.9
    settle = np.eye(depth + 1)[[depth] * (depth + 1)]
    rewards = np.column_stack([np.arange(depth + 1) < depth, np.arange(depth + 1) == depth - 1])
    model = from_arrays([settle, climb], rewards=rewards * [0.5, 0.1], terminal=[depth])
    assert solve(model).expected_return == close_to(1)


@pytest.mark.slow
def test_a_large_problem_is_solved_by_value_iteration():
    # A step goes one state on with probability 0.5, or with 0.9 at a higher cost.
    size = 12_000
    ahead = sparse.eye_array(size, format="csr")[np.arange(size) // 2]
    matrices = [p * ahead + (1 - p) * sparse.eye_array(size) for p in (0.5, 0.9)]
    costs = np.outer(np.arange(size) > 0, [1, 1.5])
    model = from_arrays(matrices, costs=costs, start=size - 1, terminal=[0])
    best = solve(model)
    assert best.method == "value iteration" and best.cost == close_to(14 * 1.5 / 0.9, 9)

    step = 0.9 * 0.9 / (1 - 0.9 * 0.1)
    discounted = solve(model, discount=0.9)
    assert discounted.method == "value iteration"
    assert discounted.values([1]) == close_to([1.5 / (1 - 0.9 * 0.1)], 8)
    assert discounted.cost == close_to(evaluate(model, discounted.policy, discount=0.9).cost, 8)
    assert discounted.cost <= 1.5 / (1 - 0.9 * 0.1) * (1 - step**14) / (1 - step) + 1e-9


@pytest.mark.parametrize(
    ("name", "expected"), [("FrozenLake-v1", 0.7401648978), ("FrozenLake8x8-v1", 0.8629553800)]
)
def test_the_clock_matters(name, expected):
    env = gym.make(name)
    stationary = solve(env, discount=0.99, horizon=math.inf).policy
    with pytest.warns(AoIWarning, match="no clock .* out of its reach"):
        assert evaluate(env, stationary).expected_return == close_to(expected, 9)


def test_nothing_is_said_of_the_clock_where_it_does_not_help():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert evaluate(gym.make("Taxi-v4"), random_policy(6)).gap > 1


def test_taxis_threshold_is_above_its_optimum():
    env = gym.make("Taxi-v4")
    assert solve(env).expected_return < env.spec.reward_threshold == 8


def test_regret_follows_the_objective():
    cliff = gym.make("CliffWalking-v1")
    assert regret(cliff, [36, 36, 36, 47], [0, 1, 2, 1]).tolist() == [0, 100, 1, 0]
    assert regret(cliff, [36], 2, discount=0.5) == close_to([0.5**13])
    assert regret(cliff, [36, 36], 2, horizon=14, steps_left=[13, 14]).tolist() == [0, 1]


def test_a_simulation_agrees_and_says_when_episodes_were_cut_off():
    lake, generator = gym.make("FrozenLake-v1", is_slippery=False), np.random.default_rng(0)
    with pytest.warns(AoIWarning, match="return is simulated.* different answers"):
        sampled = evaluate(lake, lambda states: generator.integers(1, 3, len(states)), steps=20_000)
    exact = evaluate(lake, lambda states: np.tile([0, 0.5, 0.5, 0], (len(states), 1)))
    assert abs(sampled.cost - exact.cost) < 4 * sampled.standard_error < 0.03
    assert sampled.episode_length == pytest.approx(exact.episode_length, rel=0.05)


@pytest.mark.slow
def test_a_simulated_policy_that_never_ends_is_doubted():
    with pytest.warns(AoIWarning, match="100.00% of the episodes were cut off"):
        evaluate(gym.make("CliffWalking-v1"), lambda states: 0 * states, method="simulate", steps=1)


def test_memory_does_not_grow_with_the_horizon():
    size, horizon = 20_000, 1500
    onwards = sparse.eye_array(size, format="csr")[np.roll(np.arange(size), 1)]
    model = from_arrays([onwards, onwards.T], costs=np.random.default_rng(0).random((size, 2)))
    solve(model, horizon=1)
    tracemalloc.start()
    solve(model, horizon=horizon).policy([0], steps_left=horizon // 2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # That is a third of what one byte for each state at each step would take.
    assert peak < size * horizon / 3


@pytest.mark.parametrize(
    ("problem", "keywords", "message"),
    [
        (Gambler(), {"limits": {"stake 1": 0.5}}, "ends: drop them"),
        (Inventory(), {"limits": {"1": 0.5}, "horizon": 3}, "and horizon is 3: give one"),
        (Inventory(), {"horizon": 0}, "horizon is 0"),
        (Inventory(), {"horizon": 2.5}, "horizon is 2.5"),
        (Inventory(), {"horizon": 10**12}, "takes at most"),
        (Inventory(), {"horizon": 3, "discount": 1.5}, "discount is 1.5"),
        (Gambler(time_limit=-1), {}, "Gambler.time_limit is -1"),
    ],
)
def test_an_objective_that_cannot_be_used(problem, keywords, message):
    with pytest.raises(InputError, match=message):
        solve(problem, **keywords)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"is_terminal": aoi_gym.EpisodicModel.is_terminal}, "has no method is_terminal"),
        ({"is_terminal": lambda self, state: None}, "is_terminal returned None"),
        ({"starts": lambda self: [1, 2]}, "return a dict"),
        ({"starts": lambda self: {1: 0.5, 2: 0.4}}, "sum to 0.9"),
        ({"start": lambda self: int(np.random.default_rng().integers(1, 99))}, "define starts"),
    ],
)
def test_a_mistake_in_a_model_that_ends(members, message):
    with pytest.raises(InputError, match=message):
        solve(type("Mine", (Gambler,), members)())


def test_a_terminal_state_may_look_like_another():
    class Flagged(Gambler):
        def observe(self, capital):
            return (capital % 9 or 5,)

    best = solve(Flagged(goal=9, capital=4))
    assert best.exact and best.values([[5]]) == solve(Gambler(goal=9, capital=4)).values([[5]])
