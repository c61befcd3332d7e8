"""Fleets whose members differ in their columns."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from aoi_gym import Fleet, System, evaluate, load_system, models, policies, save_system, solve
from aoi_gym.exact.problems import view_of
from aoi_gym.fleet.batch import _STREAM_SPACING
from aoi_gym.fleet.layout import Layout

MIXED = Fleet(
    [
        System(0.9, 0.8, age_cap=60),
        System(0.7, update_delay="fixed:2", age_cap=60),
        System(0.6, 0.5, packets=2, age_cap=60),
        models.Estimation(1.1, 0.8, 0, 30),
    ],
    [1, 2, 3, 1],
)


def test_each_members_columns_are_found_by_name_and_the_others_are_0():
    keys = np.arange(5, dtype=np.uint64)
    view = view_of(MIXED)
    batch = view.batch(keys.copy())
    offsets = np.arange(4, dtype=np.uint64) * _STREAM_SPACING
    alone = [own.batch(keys + offset) for own, offset in zip(view.views, offsets, strict=True)]
    for actions in np.random.default_rng(0).integers(5, size=(40, 5)):
        ours = dict(zip(view.columns, batch.step(actions)[0].T, strict=True))
        for number, own in enumerate(alone):
            observations = own.step((actions == number + 1).astype(int))[0]
            for name, column in zip(view.views[number].columns, observations.T, strict=True):
                assert np.array_equal(ours.pop(f"member_{number}.{name}"), column)
        assert ours and not np.any(list(ours.values()))


def test_two_columns_of_one_name_stay_apart():
    layout = Layout([("x", "x"), ("y", "x")])
    assert layout.names == ("x", "x", "y")
    assert layout.widened(1, np.array([[7, 8]])).tolist() == [[8, 0, 7]]


def test_the_env_and_the_file(tmp_path):
    check_env(gym.make("AoI/Fleet-v0", fleet=MIXED).unwrapped, skip_render_check=True)
    save_system(MIXED, tmp_path / "fleet.json")
    assert load_system(tmp_path / "fleet.json") == MIXED


@dataclass(frozen=True)
class AgeLast(models.Estimation):
    """The same problem, whose age is not the first of its columns."""

    columns = ("blank", "late_age")

    def observe(self, state):
        return 0, *super().observe(state)

    def ages(self, observations):
        return observations[:, 1:]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("member", "twin"),
    [
        (System(0.7, 1, age_cap=40), System(0.7, update_delay="fixed:1", age_cap=40)),
        (System(0.7, 0.6), System(0.7, 0.6, information="local")),
        (models.Estimation(1.1, 0.8, 0, 30), AgeLast(1.1, 0.8, 0, 30)),
    ],
)
def test_other_columns_for_the_same_member_change_nothing(member, twin, monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.evaluator._REFERENCE_STEPS", 1000)
    fleets = [Fleet([member, second, member], [1, 3, 2]) for second in (member, twin)]
    bounds = [solve(fleet).lower_bound for fleet in fleets]
    assert bounds[0] == pytest.approx(bounds[1])
    for rule in policies.oldest_first, lambda fleet: solve(fleet).policy:
        alike, mixed = (evaluate(fleet, rule(fleet), steps=100_000) for fleet in fleets)
        assert abs(alike.cost - mixed.cost) <= 5 * alike.standard_error + 1e-9
        assert mixed.member_ages == pytest.approx(alike.member_ages, rel=0.03)
