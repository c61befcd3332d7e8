from dataclasses import dataclass

import numpy as np
import pytest

import aoi_gym
from aoi_gym.teach import check, compare, marking, plot, show_policy


def always_send(observations):
    return np.ones(len(observations))


def test_a_table_keeps_a_name_as_text():
    shown = compare(aoi_gym.System(1, 0.5), {"<b>mine": always_send})
    assert "&lt;b&gt;mine" in shown._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {"gamma": 1, "mu": 1, "packets": 3, "age_cap": 1},
        {"gamma": 0.4, "mu": 0.4, "packets": 2, "information": "local"},
        {"gamma": 0.5, "update_delay": [0.5, 0, 0.5], "packets": 2},
    ],
)
def test_the_policy_of_an_unusual_system_can_be_shown(fields):
    assert show_policy(aoi_gym.System(**fields)).content.startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "call",
    [
        lambda model: compare(model, {"one": always_send, "another": always_send}),
        lambda model: show_policy(model, always_send),
        lambda model: check("5.1", model),
    ],
    ids=["compare", "show_policy", "check"],
)
def test_a_users_model_is_enumerated_once_a_call(call):
    steps = []

    @dataclass(frozen=True)
    class CountedSolar(marking.Solar):
        def step(self, state, action, chance):
            steps.append(state)
            return super().step(state, action, chance)

    aoi_gym.build_mdp(CountedSolar())
    steps_to_enumerate = len(steps)
    steps.clear()
    assert call(CountedSolar())
    assert len(steps) == steps_to_enumerate


@pytest.mark.parametrize("problem", [aoi_gym.System(1, 0.5), marking.Solar()], ids=repr)
def test_a_policy_with_memory_is_not_drawn(problem):
    class WithMemory:
        def reset(self, count):
            self.count = count

        def __call__(self, observations):
            return np.ones(self.count)

    with pytest.raises(aoi_gym.InputError, match=r"memory.*use compare"):
        show_policy(problem, WithMemory())


def test_a_line_of_the_wrong_length_is_refused_by_name():
    with pytest.raises(aoi_gym.InputError, match=r"'age' has shape .2,.*3 values"):
        plot(range(3), {"age": [1, 2]}, "slot", "age")
