"""``from_gymnasium`` and ``from_arrays``: what they take, and what they refuse."""

import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv, TaxiEnv
from scipy import sparse
from support import close_to

import aoi_gym
from aoi_gym import AoIWarning, InputError, evaluate, from_arrays, from_gymnasium, solve

pytestmark = pytest.mark.filterwarnings("ignore:The policy has no clock")


class Corridor(gym.Env):
    """Each step into state 1 may end the episode, or not."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)

    def __init__(self):
        self.P = [
            [[(0.5, 1, 1, False), (0.25, 1, 2, True), (0.25, 1, 4, True)]],
            [[(1, 0, 8, False)]],
        ]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return self.state, {}

    def step(self, action):
        outcomes = self.P[self.state][action]
        _, self.state, reward, ends = outcomes[self.draw([each[0] for each in outcomes])]
        return self.state, reward, ends, False, {}

    def draw(self, probabilities):
        return int(np.searchsorted(np.cumsum(probabilities), self.np_random.random()))


def test_ending_belongs_to_the_transition_and_next_states_may_repeat():
    best = solve(Corridor())
    assert -best.values([0, 1]) == close_to([12, 20])
    envs = gym.make_vec("AoI/Episodic-v0", 200, model=Corridor())
    envs.reset(seed=0)
    states, rewards, terminated, *_ = envs.step(np.zeros(200, int))
    assert set(zip(states, rewards, terminated, strict=True)) == {(1, 1, 0), (1, 2, 1), (1, 4, 1)}
    assert solve(gym.make("CliffWalking-v1")).values([35, 47]).tolist() == [1, 0]


def test_the_users_env_is_left_as_it_was():
    def states_after(interruption):
        env = gym.make("Taxi-v4", is_rainy=True)
        env.reset(seed=1)
        interruption(env)
        return [env.step(action % 4)[0] for action in range(30)]

    assert states_after(from_gymnasium) == states_after(str)


def test_the_time_limit_is_the_least_of_the_wrappers():
    env = gym.make("FrozenLake-v1", max_episode_steps=500)
    assert from_gymnasium(gym.wrappers.RecordEpisodeStatistics(env)).time_limit == 500
    assert from_gymnasium(gym.wrappers.TimeLimit(env, 7)).time_limit == 7
    assert from_gymnasium(env.unwrapped).time_limit is None


class Fickle(TaxiEnv):
    """Taxi's fickle passenger, under a name that gives nothing away."""

    def step(self, action):
        self.fickle_passenger = True
        return super().step(action)

    def reset(self, **keywords):
        result = super().reset(**keywords)
        self.fickle_step = self.np_random.random() < 0.1
        return result


class Loaded(Corridor):
    def draw(self, probabilities):
        return super().draw([0.7, 0.15, 0.15] if len(probabilities) > 1 else probabilities)


class Generous(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, 10 * reward, *rest


class Impatient(Corridor):
    def step(self, action):
        return *super().step(action)[:3], True, {}


class Anywhere(Corridor):
    def reset(self, **keywords):
        super().reset(**keywords)
        self.state = int(self.np_random.integers(2))
        return self.state, {}


def with_table(outcomes):
    env = Corridor()
    env.P[1][0] = outcomes
    return env


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("Blackjack-v1"), "Blackjack-v1 has no table"),
        (lambda: gym.make("CartPole-v1"), "CartPole-v1 has no table"),
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), "fickle_passenger changes"),
        (Fickle, "Fickle departs from its table .* which P does not list"),
        (Generous, "reward 10 and terminated=True, which P does not list"),
        # Only good play reaches this lake's goal.
        (lambda: Generous(map_name="8x8"), "reward 10 and terminated=True"),
        (Loaded, "in state 0 led to state 1 in .* where its probability is 0.5"),
        (Impatient, "truncates an episode by itself"),
        (Anywhere, "starts at random, and does not say how"),
        (lambda: gym.wrappers.TransformReward(Corridor(), abs), "wrapper TransformReward"),
        (lambda: gym.wrappers.FlattenObservation(Corridor()), "wrapper FlattenObservation"),
        (lambda: type("Mine", (gym.wrappers.TimeLimit,), {})(Corridor(), 5), "wrapper Mine"),
        (lambda: with_table([(0.9, 0, 0, False)]), "state 1, action 0: .* sum to 0.9"),
        (lambda: with_table([(1, 2, 0, False)]), "state 1, action 0 leads to 2"),
        (lambda: with_table([(1, 0, math.nan, False)]), "state 1, action 0.* NaN"),
        (lambda: with_table([(1, 0, 0)]), "cannot be read"),
        (lambda: gym.make_vec("FrozenLake-v1", 2), "one env"),
    ],
)
def test_an_env_that_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        solve(make())


def test_a_policy_gets_the_states_as_integers():
    def policy(states, steps_left):
        assert states.ndim == 1 and states.dtype.kind == "i" and 1 <= steps_left <= 100
        return np.ones_like(states)

    lake = gym.make("FrozenLake-v1")
    assert (
        evaluate(lake, policy).exact and evaluate(lake, policy, method="simulate", steps=999).cost
    )
    with pytest.raises(InputError, match="needs steps_left"):
        evaluate(lake, policy, horizon=math.inf)
    with pytest.raises(InputError, match=r"lambda states: Q\[states\].argmax\(1\)"):
        evaluate(lake, np.zeros((16, 4)))
    with pytest.raises(InputError, match="The state 16 is unknown"):
        solve(lake).policy([16])


@pytest.mark.slow
def test_a_model_trained_on_the_original_env_is_evaluated_as_it_is(tmp_path):
    import torch
    from stable_baselines3 import DQN, PPO

    lake, states = gym.make("FrozenLake-v1"), np.arange(16)
    model = DQN("MlpPolicy", lake, seed=0, learning_starts=10).learn(100)
    model.save(tmp_path / "dqn")
    one_hot = PPO(
        "MlpPolicy", gym.wrappers.FlattenObservation(gym.make("FrozenLake-v1")), n_steps=64, seed=0
    )
    embedding = torch.nn.Embedding(16, 4)
    cases = [
        (model, model.predict(states, deterministic=True)[0]),
        (DQN.load(tmp_path / "dqn"), model.predict(states, deterministic=True)[0]),
        (one_hot.learn(64), one_hot.predict(np.eye(16), deterministic=True)[0]),
        (embedding, embedding.weight.argmax(1).numpy()),
    ]
    for agent, actions in cases:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The model")
            assert evaluate(lake, agent) == evaluate(lake, actions.take)
    with pytest.raises(InputError, match=r"from Discrete\(16\), and this problem's .*\(64\)"):
        evaluate(gym.make("FrozenLake8x8-v1"), model)


GENERATOR = np.random.default_rng(0)
TRANSITIONS = GENERATOR.dirichlet(np.ones(3), (3, 2))
BY_TRANSITION = GENERATOR.normal(size=(3, 2, 3))
REWARDS = (TRANSITIONS * BY_TRANSITION).sum(axis=2)


def forms_of(array):
    by_action = array.swapaxes(0, 1)
    as_objects = np.empty(2, object)
    as_objects[:] = [sparse.csr_matrix(matrix) for matrix in by_action]
    coordinates = [sparse.coo_array(matrix) for matrix in by_action]
    return [
        array,
        array.tolist(),
        by_action,
        list(by_action),
        by_action.tolist(),
        coordinates,
        as_objects,
    ]


def test_every_form_of_the_arrays_gives_the_same_values():
    values = np.zeros(3)
    for _ in range(400):
        values = (REWARDS + 0.9 * TRANSITIONS @ values).max(axis=1)
    for transitions, rewards in zip(forms_of(TRANSITIONS), forms_of(BY_TRANSITION), strict=True):
        for given in {"rewards": rewards}, {"rewards": REWARDS}, {"costs": -REWARDS}:
            best = solve(from_arrays(transitions, **given, start=[0.5, 0, 0.5]), discount=0.9)
            assert -best.values([0, 1, 2]) == close_to(values, 9)
            assert best.expected_return == close_to(values[[0, 2]].mean(), 9)


def test_quantecons_way_of_masking_an_action():
    # Puterman's example of two states, as QuantEcon's manual gives it.
    by_state = np.array([[(0.5, 0.5), (0, 1)], [(0, 1), (np.nan, np.nan)]])
    model = from_arrays(list(by_state.swapaxes(0, 1)), rewards=[[5, 10], [-1, -np.inf]])
    assert -solve(model, discount=0.95).values([0, 1]) == close_to([-60 / 7, -20])
    assert aoi_gym.build_mdp(model).masks.tolist() == [[True, True], [True, False]]


def test_the_arrays_are_copied():
    transitions, costs = [sparse.csr_array(np.eye(3))], np.ones(3)
    model = from_arrays(transitions, costs=costs)
    transitions[0].data[:] = costs[:] = 7
    assert solve(model).cost == 1


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": changed(TRANSITIONS, (2, 1), 0.3)}, "state 2, action 1: .* sum to 0.9"),
        ({"transitions": changed(TRANSITIONS, (2, 1), 0)}, "sum to 0: .* mask the action"),
        (
            {"transitions": changed(TRANSITIONS, (1, 0, 2), np.nan)},
            "state 1, action 0, next state 2.* NaN",
        ),
        ({"transitions": changed(TRANSITIONS, (1, 0), [1, 0.5, -0.5])}, "next state 2: .* is -0.5"),
        ({"transitions": np.ones((3, 3, 3)) / 3}, "order of its axes is ambiguous"),
        ({"transitions": np.ones((3, 3, 2)) / 3}, r"transitions has shape \(3, 3, 2\)"),
        ({"transitions": np.eye(3)}, r"transitions has shape \(3, 3\)"),
        ({"transitions": [np.eye(3), np.eye(4)]}, r"transitions\[1\] has shape \(4, 4\)"),
        ({"transitions": sparse.eye_array(6, 3)}, "one sparse matrix"),
        ({"transitions": [[[1], [1, 0]]]}, "not an array of numbers"),
        ({"rewards": changed(REWARDS, (2, 0), np.nan)}, "state 2, action 0.* NaN"),
        ({"rewards": changed(REWARDS, (2, 0), np.inf)}, "state 2, action 0.* infinite"),
        ({"rewards": REWARDS.T}, r"rewards has shape \(2, 3\).* transposed"),
        ({"rewards": np.ones((4, 2, 4))}, "rewards is for 4 states"),
        ({"rewards": None}, "either costs or rewards"),
        ({"costs": REWARDS}, "either costs or rewards"),
        ({"allowed": np.ones((2, 3))}, r"allowed has shape \(2, 3\)"),
        ({"allowed": [[1, 1], [0, 0], [1, 1]]}, "State 1 allows no action"),
        ({"start": 3}, r"start is .*3.*: give"),
        ({"start": [0.5, 0.4, 0]}, "in start sum to 0.9"),
        ({"start": [1.5, -0.5, 0]}, r"start\[1\] is -0.5"),
        ({"terminal": [3]}, r"terminal is \[3\]"),
        ({"terminal": [0, 0, 1]}, "names state 0 twice"),
        ({"terminal": [True, False]}, r"terminal has shape \(2,\)"),
    ],
)
def test_arrays_that_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        from_arrays(**{"transitions": TRANSITIONS, "rewards": REWARDS} | arguments)


def test_arrays_that_may_not_mean_what_they_say():
    with pytest.warns(AoIWarning, match="It is read with the action first"):
        from_arrays(np.full((2, 2, 2), 0.5).tolist(), costs=[1, 2])
    with pytest.warns(AoIWarning, match="State 2 is terminal, so its own rewards are never paid"):
        from_arrays(TRANSITIONS, rewards=[0, 0, 1], terminal=[2])
    with pytest.warns(AoIWarning, match="The start .* is terminal"):
        assert solve(from_arrays(TRANSITIONS, rewards=[0, 1, 1], terminal=[0])).cost == 0
    with pytest.warns(AoIWarning, match="give from_arrays its terminal states"):
        solve(from_arrays([np.eye(2)[[1, 1]]], rewards=[1, 0]))


def test_a_policy_that_wants_the_envs_own_masks_is_warned():
    def masked_random(states, action_masks):
        return action_masks / action_masks.sum(axis=1, keepdims=True)

    with pytest.warns(AoIWarning, match="every action is allowed"):
        evaluate(gym.make("Taxi-v4"), masked_random)


def test_a_text_is_not_taken_for_a_boolean():
    with pytest.raises(InputError, match="is_slippery is 'no': give true or false"):
        gym.make("AoI/Episodic-v0", is_slippery="no")
