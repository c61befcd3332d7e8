"""A torch module as a policy."""

import numpy as np
import pytest
import torch
from linear_agents import SYSTEM, Tank, threshold_cost
from torch import nn

from aoi_gym import InputError, evaluate, policies

pytestmark = pytest.mark.filterwarnings(
    "error::aoi_gym.errors.AoIWarning", "ignore::aoi_gym.CapWarning"
)


def linear(weights, biases):
    layer = nn.Linear(*np.shape(weights)[::-1])
    layer.weight.data = torch.tensor(weights)
    layer.bias.data = torch.tensor(biases)
    return layer


def from_five():
    return linear([[0.0, 0, 0, 0], [1, 0, 0, 0]], [0.0, -4.5])


def test_a_module_acts_greedily_and_is_left_as_it_was():
    module = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.5), from_five(), nn.Softmax(1).eval())
    assert evaluate(SYSTEM, module).average_cost == threshold_cost(5)
    assert [part.training for part in module] == [True, True, True, False]
    assert not module[0].running_mean.any()
    assert evaluate(SYSTEM, from_five().double()).average_cost == threshold_cost(5)


def test_a_module_takes_the_best_allowed_action():
    def fill_or_drain(observations):
        return np.where(observations[:, 0] < 2, 2, 1)

    module = linear([[0.0], [0], [0]], [-3.0, -2, -1])
    assert evaluate(Tank(), module) == evaluate(Tank(), fill_or_drain)


def test_a_module_from_arrays_to_probabilities_is_a_plain_policy():
    class Coin(nn.Module):
        def forward(self, observations):
            return torch.from_numpy(observations.astype(np.float64))[:, 0] * 0 + 0.3

    expected = evaluate(SYSTEM, policies.random(SYSTEM, 0.3)).average_cost
    assert evaluate(SYSTEM, Coin()).average_cost == pytest.approx(expected)


@pytest.mark.parametrize(
    ("module", "words"),
    [
        (nn.Linear(4, 1), r"shape \(3, 1\).*one output for each action"),
        (nn.Linear(7, 2), "fails on a tensor.*give a function"),
        (nn.GRU(4, 2), "returns a tuple.*give a function"),
        (linear([[np.nan] * 4] * 2, [0.0, 0]), "NaN"),
        (object(), "give a function"),
    ],
)
def test_anything_else_is_told_what_to_pass(module, words):
    with pytest.raises(InputError, match=words):
        evaluate(SYSTEM, module)
