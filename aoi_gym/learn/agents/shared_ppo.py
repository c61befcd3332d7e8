"""PPO for a fleet, with one network that all the members share.

An ordinary network over the flat row must learn the same lesson once for each member. Here the
actor is given one member's part of the observation, and returns the logit of asking that member.
The logit of idling is 0. The critic's value is the sum of its outputs over the members. A small
learned vector for each member, its embedding, lets both tell the members apart. Both learn from the
scalar reward alone, less its mean, with no discount.

A member shows the same few observations again and again. So a rollout keeps each distinct pair of
a member and its observation once, and the networks are run on those pairs alone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs.choices import ChoiceEnv, random_actions
from aoi_gym.learn.policies.network import features_of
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
# These three fall with the budget that is left.
ACTOR_LEARNING_RATE = 1e-2
CRITIC_LEARNING_RATE = 1e-2
ENTROPY_WEIGHT = 0.1
# This first share of the budget is random play, which gives the scales. Over as much again, only
# the critic learns.
RANDOM_SHARE = 0.015
WIDTH = 32
EMBEDDING_SIZE = 4
# Close ages must be told apart, which takes large logits. At first, any member is likelier to be
# asked than none.
LOGIT_SCALE = 4
LOGIT_OFFSET = 3
_REPORTS = 20
_MASKED_LOGIT = -1e9


def train(task: Task) -> SharedNetworkPolicy:
    """The agent ``ppo``, on a task that has several members."""
    torch.manual_seed(task.seed)
    copies = min(COPIES * (task.steps / 1e6) ** 0.5, MOST_MEMBERS_IN_ALL / task.members)
    learner = _Learner(task.make_choices(max(round(copies), 1)), task.members, task.seed)
    reports = 0
    while learner.envs.remaining:
        learner.update(learner.collect())
        if task.steps_used * _REPORTS >= (reports + 1) * task.steps:
            reports = task.steps_used * _REPORTS // task.steps
            task.report(task.steps_used, learner.export())
    return learner.export()


class _MemberNetwork(torch.nn.Module):
    """From members' features and numbers to an output for each, and each one's own parameter."""

    def __init__(self, feature_count: int, members: int) -> None:
        super().__init__()
        self.first = torch.nn.Linear(feature_count, WIDTH)
        self.second = torch.nn.Linear(WIDTH, WIDTH)
        self.last = torch.nn.Linear(WIDTH, 1)
        self.embeddings = torch.nn.Parameter(torch.zeros(members, EMBEDDING_SIZE))
        self.from_embedding = torch.nn.Linear(EMBEDDING_SIZE, WIDTH, bias=False)
        self.own = torch.nn.Parameter(torch.zeros(members))
        # With biases of 0, every unit would bend at the mean observation, and none in the tails.
        torch.nn.init.uniform_(self.first.bias, -1, 1)
        self.last.weight.data *= 0.1

    def forward(self, features: torch.Tensor, members: torch.Tensor) -> tuple[Any, Any]:
        biases = self.from_embedding(self.embeddings).index_select(0, members)
        hidden = self.second(torch.relu(self.first(features) + biases))
        return self.last(torch.relu(hidden))[:, 0], self.own.index_select(0, members)


@dataclass(frozen=True, eq=False)
class _Rollout:
    """Some steps of all the copies.

    Attributes:
        features: Of each distinct pair of a member and its observation.
        members: The member of each pair.
        logits: The actor's output for each pair, as it played.
        pairs: Shape (steps + 1, copies, members): the number of the pair that each member showed.
        masks: Shape (steps, copies, actions).
        actions: Shape (steps, copies), as are the next two.
        rewards: Of each step.
        slots: The length of each step.
    """

    features: torch.Tensor
    members: torch.Tensor
    logits: torch.Tensor
    pairs: Ints
    masks: Bools
    actions: Ints
    rewards: Floats
    slots: Ints


class _Learner:
    def __init__(self, envs: ChoiceEnv, members: int, seed: int) -> None:
        self.envs = envs
        self.members = members
        self.generator = np.random.default_rng([seed, 3])
        self._find_scales()
        self.actor = _MemberNetwork(len(self.feature_mean), members)
        self.critic = _MemberNetwork(len(self.feature_mean), members)
        self.actor_optimiser = torch.optim.Adam(self.actor.parameters(), fused=True)
        self.critic_optimiser = torch.optim.Adam(self.critic.parameters(), fused=True)

    def _find_scales(self) -> None:
        """Play at random, for the sizes of the features and the rewards."""
        envs = self.envs
        observations = []
        rewards: list[Floats] = []
        while not rewards or envs.remaining > 1 - RANDOM_SHARE:
            step = envs.step(random_actions(envs.masks, self.generator))
            observations.append(
                step.observations[:4].reshape(-1, step.observations.shape[1] // self.members)
            )
            rewards.append(step.rewards / np.maximum(step.slots, 1))
        features = features_of(np.concatenate(observations).astype(float))
        self.feature_mean = features.mean(axis=0)
        self.feature_std = np.where(features.std(axis=0) > 1e-9, features.std(axis=0), 1)
        later_rewards = np.array(rewards[len(rewards) // 2 :])
        self.mean_reward = float(later_rewards.mean())
        self.value_scale = float(np.abs(later_rewards).mean()) / 2 or 1.0

    def _logits(self, features: torch.Tensor, members: torch.Tensor) -> torch.Tensor:
        outputs, own = self.actor(features, members)
        return LOGIT_SCALE * (outputs + own) + LOGIT_OFFSET

    def _values(self, rollout: _Rollout) -> torch.Tensor:
        """Of each pair. A member's weight multiplies its value, and so does its own parameter."""
        outputs, own = self.critic(rollout.features, rollout.members)
        return outputs * torch.exp(3 * own)

    @torch.no_grad()
    def collect(self) -> _Rollout:
        envs = self.envs
        member_numbers = np.tile(np.arange(self.members, dtype=np.int32), envs.num_envs)
        index = RowIndex(1 + len(self.feature_mean) // 2)
        features: list[torch.Tensor] = []
        logits = np.empty(0, np.float32)
        pairs = []
        steps: list[tuple[Bools, Ints, Floats, Ints]] = []
        while True:
            rows = as_keys(envs.observations.reshape(len(member_numbers), -1))
            pairs.append(
                index.add(np.column_stack([member_numbers, rows])).reshape(-1, self.members)
            )
            new = index.rows[len(logits) :]
            scaled = (
                features_of(new[:, 1:].copy().view(np.float32)) - self.feature_mean
            ) / self.feature_std
            features.append(torch.tensor(scaled, dtype=torch.float32))
            logits = np.append(logits, self._logits(features[-1], torch.tensor(new[:, 0])).numpy())
            if len(steps) == ROLLOUT_STEPS or (steps and not envs.remaining):
                break
            masks = envs.masks
            actions = self._sample(logits[pairs[-1]], masks)
            step = envs.step(actions)
            steps.append((masks, actions, step.rewards, step.slots))
        members = torch.tensor(index.rows[:, 0])
        by_step = map(np.array, zip(*steps, strict=True))
        return _Rollout(
            torch.cat(features), members, torch.tensor(logits), np.array(pairs), *by_step
        )

    def _sample(self, member_logits: Floats, masks: Bools) -> Ints:
        logits = np.where(masks, np.pad(member_logits, [(0, 0), (1, 0)]), _MASKED_LOGIT)
        totals = np.exp(logits - logits.max(axis=1, keepdims=True)).cumsum(axis=1)
        return (totals > self.generator.random((len(totals), 1)) * totals[:, -1:]).argmax(axis=1)

    def update(self, rollout: _Rollout) -> None:
        remaining = self.envs.remaining
        if not remaining:
            # The budget cut this rollout short.
            return
        self.actor_optimiser.param_groups[0]["lr"] = ACTOR_LEARNING_RATE * max(remaining, 0.05)
        self.critic_optimiser.param_groups[0]["lr"] = CRITIC_LEARNING_RATE * max(remaining, 0.2)
        advantages, targets = self._advantages_and_targets(rollout)
        pairs = torch.tensor(rollout.pairs[:-1].reshape(-1, self.members), dtype=torch.int64)
        masks = torch.tensor(np.concatenate(list(rollout.masks)))
        actions = torch.tensor(rollout.actions.reshape(-1, 1))
        old = _log_probabilities(rollout.logits, pairs, masks).gather(1, actions)[:, 0]

        for _ in range(EPOCHS):
            for rows in torch.randperm(len(pairs)).chunk(MINIBATCHES):
                errors = _by_member(self._values(rollout), pairs[rows]).sum(dim=1) - targets[rows]
                # With no discount, values count only up to a constant.
                _descend(self.critic_optimiser, errors.var(correction=0))
                if remaining > 1 - 2 * RANDOM_SHARE:
                    continue
                logits = self._logits(rollout.features, rollout.members)
                new = _log_probabilities(logits, pairs[rows], masks[rows])
                ratios = (new.gather(1, actions[rows])[:, 0] - old[rows]).exp()
                clipped = ratios.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
                gain = torch.minimum(ratios * advantages[rows], clipped * advantages[rows]).mean()
                entropy = -(new.exp() * new).sum(dim=1).mean()
                _descend(self.actor_optimiser, -gain - ENTROPY_WEIGHT * remaining * entropy, 0.5)

    @torch.no_grad()
    def _advantages_and_targets(self, rollout: _Rollout) -> tuple[torch.Tensor, torch.Tensor]:
        values = self._values(rollout).numpy()[rollout.pairs].sum(axis=2)
        uncentred = rollout.rewards / self.value_scale + np.diff(values, axis=0)
        # With the change in value added, a rollout's mean reward has far less noise.
        mean_reward = self.value_scale * uncentred.sum() / rollout.slots.sum()
        self.mean_reward += (mean_reward - self.mean_reward) / 2
        errors = uncentred - self.mean_reward / self.value_scale * rollout.slots

        advantages = _sums_ahead(errors, ADVANTAGE_LAMBDA)
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-9)
        targets = values[:-1] + _sums_ahead(errors, VALUE_LAMBDA)
        return torch.tensor(advantages.ravel()).float(), torch.tensor(targets.ravel()).float()

    @torch.no_grad()
    def export(self) -> SharedNetworkPolicy:
        """The greedy policy. Its first layer takes over the scaling of the features."""
        actor = self.actor
        first = actor.first.weight.numpy().T / self.feature_std[:, None]
        first_biases = actor.first.bias + actor.from_embedding(actor.embeddings)
        last_biases = LOGIT_SCALE * (actor.last.bias + actor.own[:, None]) + LOGIT_OFFSET
        layers = [
            (first, first_biases.numpy() - self.feature_mean @ first),
            (actor.second.weight.T, actor.second.bias.expand(self.members, -1)),
            (LOGIT_SCALE * actor.last.weight.T, last_biases),
        ]
        return SharedNetworkPolicy(
            tuple((_plain(weights), _plain(biases)) for weights, biases in layers)
        )


def _plain(numbers: Any) -> Floats:
    return torch.as_tensor(numbers).detach().numpy().astype(np.float32)


def _by_member(by_pair: torch.Tensor, pairs: torch.Tensor) -> torch.Tensor:
    return by_pair.index_select(0, pairs.ravel()).view(pairs.shape)


def _log_probabilities(logits: torch.Tensor, pairs: torch.Tensor, masks: torch.Tensor) -> Any:
    """Shape (n, actions), from the logit of each pair."""
    with_idling = torch.nn.functional.pad(_by_member(logits, pairs), (1, 0))
    return with_idling.masked_fill(~masks, _MASKED_LOGIT).log_softmax(dim=1)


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
