"""A policy's episodes by simulation, where they cannot be computed exactly."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.checked_policy import CheckedPolicy, has_memory
from aoi_gym.mdp.playing.batch import REST, stream_keys
from aoi_gym.mdp.playing.simulation import Simulation, mean_of_runs

_FIRST_EPISODES = 32
_MOST_AT_ONCE = 2**14


class SimulatedEpisodes(NamedTuple):
    """The means over some episodes. ``action_shares`` has each action's share of the steps."""

    total: Simulation
    length: float
    end_probability: float
    action_shares: Floats


def simulate_episodes(
    make_batch: Callable[[Ints], Any],
    policy: CheckedPolicy,
    *,
    ends: bool,
    horizon: int | None,
    discount: float,
    steps: int,
    seed: int,
) -> SimulatedEpisodes:
    """Play whole episodes, which take about ``steps`` steps in all.

    ``ends`` says whether the problem has terminal states. If not, it must have a horizon.
    """
    longest = max(steps, 10**6) // _FIRST_EPISODES
    if horizon and horizon > longest and not ends:
        raise TooLargeError(
            f"horizon is {horizon:,}, which is too long to simulate: give a lower one, or "
            f"steps={_FIRST_EPISODES * horizon:,}."
        )
    player = _Player(policy, ends, horizon, discount, np.random.default_rng(seed))
    is_cut_short = not horizon or horizon > longest
    episodes = np.empty((3, 0))
    count = _FIRST_EPISODES
    while count >= _FIRST_EPISODES:
        batch = make_batch(stream_keys(player.generator, count))
        episodes = np.hstack([episodes, player.play(batch, min(horizon or longest, longest))])
        costs, lengths, have_ended = episodes
        lengths_played = np.maximum(lengths, 1)
        count = min(int((steps - lengths_played.sum()) / lengths_played.mean()), _MOST_AT_ONCE)

    total = mean_of_runs(costs)
    if is_cut_short and not have_ended.all():
        total = total._replace(
            warning=f"{1 - have_ended.mean():.2%} of the episodes were cut off after {longest:,} "
            "steps, so the policy may never end"
        )
    shares = player.action_counts / max(np.sum(player.action_counts), 1)
    return SimulatedEpisodes(total, float(lengths.mean()), float(have_ended.mean()), shares)


class _Player:
    def __init__(
        self,
        policy: CheckedPolicy,
        ends: bool,
        horizon: int | None,
        discount: float,
        generator: np.random.Generator,
    ) -> None:
        self.policy = policy
        self.ends = ends
        self.horizon = horizon
        self.discount = discount
        self.generator = generator
        self.action_counts: Any = 0

    def play(self, batch: Any, longest: int) -> Floats:
        """One episode in each copy. Returns rows of their costs, lengths and whether they ended."""
        policy = self.policy
        observations, masks = batch.observations(), batch.masks()
        count = len(masks)
        ask = policy.at_choices
        if has_memory(policy.policy):
            ask = policy.__call__
            policy.policy.reset(count)  # type: ignore[attr-defined]
        costs, lengths = np.zeros((2, count))
        have_ended = batch.ended() if self.ends else np.zeros(count, bool)
        for step in range(longest):
            policy.steps_left = self.horizon and self.horizon - step
            probabilities = ask(observations, masks)
            actions = policy.sample(probabilities, self.generator.random(count))
            self.action_counts += ~have_ended @ probabilities
            lengths += ~have_ended
            if self.ends:
                actions = np.where(have_ended, REST, actions)
                seen, rewards, masks, _ = batch.step_to_choice(actions, 1)
                have_ended = batch.ended()
            else:
                seen, rewards, masks, _ = batch.step(actions)
            costs -= math.pow(self.discount, step) * rewards
            if have_ended.all():
                break
            # A policy with memory sees every copy, and is spared the terminal states.
            observations = np.where(have_ended[:, None], observations, seen)
        return np.array([costs, lengths, have_ended])
