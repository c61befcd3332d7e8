"""PPO for a fleet, with one network that all the members share.

An ordinary network over the flat row must learn the same lesson once for each member. Here the
actor is given one member's part of the observation, and returns the logit of asking that member.
The logit of idling is 0. The critic's value is the sum of its outputs over the members. A small
learned vector for each member, its embedding, lets both tell the members apart. Both learn from the
scalar reward alone, less its mean, with no discount.

With several channels, whom to ask may depend on the whole fleet. There both networks also see the
mean of the members' features: they give a weight for each entry of it, beside their own output.

A member shows the same few observations again and again. So a rollout keeps each distinct pair of
a member and its observation once, and the networks are run on those pairs alone.

Most of the noise in a step's advantage is the luck of the other members. The critic values each
member apart, so that luck can be estimated and subtracted, as a control variate.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.learn.agents.fleet_play import OneChannel, Played, SeveralChannels
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.policies.network import Scaling, features_of
from aoi_gym.learn.policies.priorities import SharedPriorities, summary_terms
from aoi_gym.learn.policies.shared_network import SharedNetworkPolicy
from aoi_gym.learn.task import Task
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex

# For a budget of 10^6 steps. The copies grow as its square root, within the limit on their members.
COPIES = 64
MOST_MEMBERS_IN_ALL = 30_000
ROLLOUT_STEPS = 32
EPOCHS = 2
MINIBATCHES = 2
CLIP_RANGE = 0.2
# Generalised advantage estimation has one λ for the advantages, and one for the critic's targets.
ADVANTAGE_LAMBDA = 0.5
VALUE_LAMBDA = 0.9
# These two fall with the budget that is left.
ACTOR_LEARNING_RATE = 1e-2
CRITIC_LEARNING_RATE = 1e-2
# This falls with its fourth power. Where it pays to treat equal members differently, the noise does
# that at first. The embeddings must have time to take over, as the final policy has no noise.
ENTROPY_WEIGHT = 0.03
# This first share of the budget is random play, which gives the scales. Over as much again, only
# the critic learns.
RANDOM_SHARE = 0.015
WIDTH = 32
EMBEDDING_SIZE = 4
# Close ages must be told apart, which takes large logits. At first, any member is likelier to be
# asked than none.
LOGIT_SCALE = 4
LOGIT_OFFSET = 3
# The weights of the fleet's mean features count this much. Their centre moves by this share of the
# way to each rollout's own.
SUMMARY_SCALE = 0.15
CENTRE_RATE = 0.2
_REPORTS = 20


def train(task: Task) -> LearnedPolicy:
    """The agent ``ppo``, on a task that has several members."""
    torch.manual_seed(task.seed)
    copies = min(COPIES * (task.steps / 1e6) ** 0.5, MOST_MEMBERS_IN_ALL / task.members)
    learner = _Learner(task, max(round(copies), 1))
    reports = 0
    while learner.envs.remaining:
        learner.update(learner.collect())
        if task.steps_used * _REPORTS >= (reports + 1) * task.steps:
            reports = task.steps_used * _REPORTS // task.steps
            task.report(task.steps_used, learner.export())
    return learner.export()


class _MemberNetwork(torch.nn.Module):
    """From members' features and numbers to the outputs for each, and each one's own parameter."""

    def __init__(self, feature_count: int, members: int, output_count: int) -> None:
        super().__init__()
        self.first = torch.nn.Linear(feature_count, WIDTH)
        self.second = torch.nn.Linear(WIDTH, WIDTH)
        self.last = torch.nn.Linear(WIDTH, output_count)
        self.embeddings = torch.nn.Parameter(torch.zeros(members, EMBEDDING_SIZE))
        self.from_embedding = torch.nn.Linear(EMBEDDING_SIZE, WIDTH, bias=False)
        self.own = torch.nn.Parameter(torch.zeros(members, 1))
        self.is_first = torch.eye(output_count)[0]
        self.scales = torch.where(self.is_first > 0, 1, SUMMARY_SCALE)
        # With biases of 0, every unit would bend at the mean observation, and none in the tails.
        torch.nn.init.uniform_(self.first.bias, -1, 1)
        self.last.weight.data *= 0.1

    def forward(self, features: torch.Tensor, members: torch.Tensor) -> tuple[Any, Any]:
        biases = self.from_embedding(self.embeddings).index_select(0, members)
        hidden = self.second(torch.relu(self.first(features) + biases))
        return self.scales * self.last(torch.relu(hidden)), self.own.index_select(0, members)


@dataclass(frozen=True, eq=False)
class _Rollout:
    """Some steps of all the copies.

    Attributes:
        features: Of each distinct pair of a member and its observation.
        members: The member of each pair.
        logits: The actor's outputs for each pair, as it played.
        pairs: Shape (steps + 1, copies, members): the number of the pair that each member showed.
        terms: Shape (steps + 1, copies, outputs): what each of a network's outputs is a weight of.
        played: Each field has shape (steps, copies, …).
    """

    features: torch.Tensor
    members: torch.Tensor
    logits: torch.Tensor
    pairs: torch.Tensor
    terms: torch.Tensor
    played: Played


class _Learner:
    def __init__(self, task: Task, copies: int) -> None:
        self.members = members = task.members
        self.sees_fleet = task.channels > 1
        play = SeveralChannels if self.sees_fleet else OneChannel
        self.envs = play(task, copies, np.random.default_rng([task.seed, 3]))
        self._find_scales()
        feature_count = len(self.feature_mean)
        self.centre = np.zeros(feature_count * self.sees_fleet, np.float32)
        self.actor = _MemberNetwork(feature_count, members, 1 + len(self.centre))
        self.critic = _MemberNetwork(feature_count, members, 1 + len(self.centre))
        self.actor_optimiser = torch.optim.Adam(self.actor.parameters(), fused=True)
        self.critic_optimiser = torch.optim.Adam(self.critic.parameters(), fused=True)

    def _find_scales(self) -> None:
        """Play at random, for the sizes of the features and the rewards."""
        envs = self.envs
        observations = []
        rewards: list[Floats] = []
        while not rewards or envs.remaining > 1 - RANDOM_SHARE:
            step = envs.step_at_random()
            shown = envs.observations[:4]
            observations.append(shown.reshape(-1, shown.shape[1] // self.members))
            rewards.append(step.rewards / np.maximum(step.slots, 1))
        features = features_of(np.concatenate(observations).astype(float))
        self.feature_mean = features.mean(axis=0)
        self.feature_std = np.where(features.std(axis=0) > 1e-9, features.std(axis=0), 1)
        later_rewards = np.array(rewards[len(rewards) // 2 :])
        self.mean_reward = float(later_rewards.mean())
        self.value_scale = float(np.abs(later_rewards).mean()) / 2 or 1.0

    def _logits(self, features: torch.Tensor, members: torch.Tensor) -> torch.Tensor:
        return self._as_logits(*self.actor(features, members))

    def _as_logits(self, outputs: torch.Tensor, own: torch.Tensor) -> torch.Tensor:
        return LOGIT_SCALE * outputs + (LOGIT_SCALE * own + LOGIT_OFFSET) * self.actor.is_first

    def _values(self, rollout: _Rollout) -> torch.Tensor:
        """Of each pair. A member's weight multiplies its value, and so does its own parameter."""
        outputs, own = self.critic(rollout.features, rollout.members)
        return outputs * torch.exp(3 * own)

    @torch.no_grad()
    def collect(self) -> _Rollout:
        envs = self.envs
        member_numbers = np.tile(np.arange(self.members, dtype=np.int32), len(envs.observations))
        index = RowIndex(1 + len(self.feature_mean) // 2)
        features = np.empty((0, len(self.feature_mean)), np.float32)
        logits = np.empty((0, 1 + len(self.centre)), np.float32)
        pairs, means, terms = [], [], []
        steps: list[Played] = []
        while True:
            rows = as_keys(envs.observations.reshape(len(member_numbers), -1))
            pairs.append(
                index.add(np.column_stack([member_numbers, rows])).reshape(-1, self.members)
            )
            new = index.rows[len(logits) :]
            new_features = features_of(new[:, 1:].copy().view(np.float32))
            scaled = ((new_features - self.feature_mean) / self.feature_std).astype(np.float32)
            features = np.vstack([features, scaled])
            logits = np.vstack(
                [logits, self._logits(torch.tensor(scaled), torch.tensor(new[:, 0]))]
            )
            means.append(features[:, : len(self.centre)].take(pairs[-1], axis=0).mean(axis=1))
            # The mean of N members varies about 1/√N as much as one does.
            terms.append(summary_terms((means[-1] - self.centre) * self.members**0.5))
            if len(steps) == ROLLOUT_STEPS or (steps and not envs.remaining):
                break
            by_member = logits.take(pairs[-1], axis=0) @ terms[-1][:, :, None]
            steps.append(envs.step(by_member[:, :, 0]))
        self.centre += CENTRE_RATE * (np.mean(means, axis=(0, 1)) - self.centre)
        return _Rollout(
            features=torch.tensor(features),
            members=torch.tensor(index.rows[:, 0]),
            logits=torch.tensor(logits),
            pairs=torch.tensor(np.array(pairs, np.int64)),
            terms=torch.tensor(np.array(terms)),
            played=Played._make(map(np.array, zip(*steps, strict=True))),
        )

    def update(self, rollout: _Rollout) -> None:
        remaining = self.envs.remaining
        if not remaining:
            # The budget cut this rollout short.
            return
        self.actor_optimiser.param_groups[0]["lr"] = ACTOR_LEARNING_RATE * max(remaining, 0.05)
        self.critic_optimiser.param_groups[0]["lr"] = CRITIC_LEARNING_RATE * max(remaining, 0.2)
        entropy_weight = ENTROPY_WEIGHT * remaining**4
        advantages, targets = self._advantages_and_targets(rollout)
        pairs, terms = rollout.pairs[:-1].flatten(0, 1), rollout.terms[:-1].flatten(0, 1)
        given, asked = (torch.tensor(each).flatten(0, 1) for each in rollout.played[:2])
        old, _ = self.envs.assess(_by_member(rollout.logits, pairs, terms), given, asked)

        for _ in range(EPOCHS):
            for rows in torch.randperm(len(pairs)).chunk(MINIBATCHES):
                values = _by_member(self._values(rollout), pairs[rows], terms[rows]).sum(dim=1)
                # With no discount, values count only up to a constant.
                _descend(self.critic_optimiser, (values - targets[rows]).var(correction=0))
                if remaining > 1 - 2 * RANDOM_SHARE:
                    continue
                outputs = self._logits(rollout.features, rollout.members)
                logits = _by_member(outputs, pairs[rows], terms[rows])
                new, entropy = self.envs.assess(logits, given[rows], asked[rows])
                ratios, gains = (new - old[rows]).exp(), advantages[rows, None]
                clipped = ratios.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
                gain = torch.minimum(ratios * gains, clipped * gains).sum(dim=1).mean()
                _descend(self.actor_optimiser, -gain - entropy_weight * entropy, 0.5)

    @torch.no_grad()
    def _advantages_and_targets(self, rollout: _Rollout) -> tuple[torch.Tensor, torch.Tensor]:
        outputs = self._values(rollout)
        values = _by_member(outputs, rollout.pairs, rollout.terms).numpy().sum(axis=2)
        _, asked, rewards, slots = rollout.played
        luck = _luck(outputs[:, 0].numpy(), rollout.pairs.numpy(), asked)
        uncentred = rewards / self.value_scale + np.diff(values, axis=0) - luck
        # With the change in value added, a rollout's mean reward has far less noise.
        mean_reward = self.value_scale * uncentred.sum() / slots.sum()
        self.mean_reward += (mean_reward - self.mean_reward) / 2
        errors = uncentred - self.mean_reward / self.value_scale * slots

        advantages = _sums_ahead(errors, ADVANTAGE_LAMBDA)
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-9)
        targets = values[:-1] + _sums_ahead(errors, VALUE_LAMBDA)
        return torch.tensor(advantages.ravel()).float(), torch.tensor(targets.ravel()).float()

    @torch.no_grad()
    def export(self) -> LearnedPolicy:
        """The greedy policy. Its first layer takes over the scaling of the features."""
        actor = self.actor
        first = actor.first.weight.numpy().T / self.feature_std[:, None]
        first_biases = actor.first.bias + actor.from_embedding(actor.embeddings)
        last_biases = self._as_logits(actor.scales * actor.last.bias, actor.own)
        layers = [
            (first, first_biases.numpy() - self.feature_mean @ first),
            (actor.second.weight.T, actor.second.bias.expand(self.members, -1)),
            (LOGIT_SCALE * actor.scales * actor.last.weight.T, last_biases),
        ]
        network = SharedNetworkPolicy(
            tuple((_plain(weights), _plain(biases)) for weights, biases in layers)
        )
        if not self.sees_fleet:
            return network
        mean = self.feature_mean + self.feature_std * self.centre
        return SharedPriorities(network, Scaling(mean, self.feature_std / self.members**0.5))


def _plain(numbers: Any) -> Floats:
    return torch.as_tensor(numbers).detach().numpy().astype(np.float32)


def _by_member(outputs: torch.Tensor, pairs: torch.Tensor, terms: torch.Tensor) -> torch.Tensor:
    """Each member's logit or value in each step, from a network's outputs for each pair."""
    if outputs.shape[1] == 1:
        return outputs[:, 0].index_select(0, pairs.ravel()).view(pairs.shape)
    weights = outputs.index_select(0, pairs.ravel()).view(*pairs.shape, -1)
    return (weights * terms.unsqueeze(-2)).sum(dim=-1)


def _luck(values: Floats, pairs: Ints, asked: Bools) -> Floats:
    """By step and copy: how far the members' next values are above what was to be expected.

    A member moves on by its own state and action alone. So what is to be expected is the mean over
    the rollout's steps in which it showed the same and was treated the same. ``values`` is by pair.
    """
    cases = 2 * pairs[:-1] + asked
    later = values[pairs[1:]]
    means = np.bincount(cases.ravel(), later.ravel()) / np.bincount(cases.ravel()).clip(1)
    return (later - means[cases]).sum(axis=2)


def _sums_ahead(errors: Floats, decay: float) -> Floats:
    """Each step's error, plus the later ones, each of which counts ``decay`` times the last."""
    sums = errors.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += decay * sums[step + 1]
    return sums


def _descend(optimiser: torch.optim.Optimizer, loss: Any, most_norm: float | None = None) -> None:
    optimiser.zero_grad()
    loss.backward()
    if most_norm:
        torch.nn.utils.clip_grad_norm_(optimiser.param_groups[0]["params"], most_norm)
    optimiser.step()
