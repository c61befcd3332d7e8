"""A fleet's envs, and its files."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hard_models import Retry
from support import DATA

from aoi_gym import Fleet, InputError, System, load_system, models, save_system, solve
from aoi_gym.envs import ChoiceEnv, random_actions
from aoi_gym.exact.problems import view_of
from aoi_gym.fleet.batch import _STREAM_SPACING
from aoi_gym.fleet.examples import benchmark_fleet
from aoi_gym.mdp.playing.batch import REST

FLEETS = {
    "one batch": benchmark_fleet(5),
    "delay tables": Fleet(
        [System(0.7, update_delay=law) for law in ([0.5, 0.5], [0.1, 0, 0, 0.9])]
    ),
    "several batches": Fleet(
        [System(0.9, 0.5), System(0.5, 0.9, age_cap=6, request_cost=2), System(0.3, 0.6)], [1, 2, 3]
    ),
    "models": Fleet([models.TwoWay(0.8, mu, 1, 8) for mu in (0.4, 0.9, 0.4)]),
}


@pytest.mark.parametrize("by_choice", [False, True])
@pytest.mark.parametrize("name", FLEETS)
def test_each_member_plays_as_it_would_alone(name, by_choice):
    fleet = FLEETS[name]
    generator = np.random.default_rng(0)
    keys = generator.integers(2**63, size=7).astype(np.uint64)
    batch = view_of(fleet).batch(keys.copy())
    offsets = np.arange(len(fleet.members), dtype=np.uint64) * _STREAM_SPACING
    alone = [
        view_of(m).batch(keys + offset) for m, offset in zip(fleet.members, offsets, strict=True)
    ]
    for _ in range(60):
        actions = generator.integers(-by_choice, len(alone) + 1, 7)
        own_actions = [np.where(actions == REST, REST, actions == i + 1) for i in range(len(alone))]
        ours = batch.step_to_choice(actions, 1) if by_choice else batch.step(actions)
        steps = [
            each.step_to_choice(own, 1) if by_choice else each.step(own)
            for each, own in zip(alone, own_actions, strict=True)
        ]
        observations, rewards, masks, last = zip(*steps, strict=True)
        assert np.array_equal(ours[0], np.hstack(observations))
        assert ours[1] == pytest.approx(np.average(rewards, axis=0, weights=fleet.weights))
        assert np.array_equal(ours[2][:, 1:], np.array(masks)[:, :, 1].T) and ours[2][:, 0].all()
        assert np.array_equal(ours[3], np.max(last, axis=0))


def test_a_fleet_of_one_has_its_members_trajectory():
    system = System(0.4, 0.3, packets=2, age_cap=50)
    envs = (
        gym.make("AoI/Fleet-v0", fleet=Fleet([system])),
        gym.make("AoI/KPacket-v0", system=system),
    )
    for env in envs:
        env.reset(seed=3)
    for action in np.random.default_rng(0).integers(2, size=100):
        ours, theirs = (env.step(action) for env in envs)
        assert ours[0].tolist() == theirs[0].tolist() and ours[1] == theirs[1]


def test_members_meet_independent_luck():
    envs = gym.make_vec("AoI/Fleet-v0", 4000, fleet=Fleet([System(1, 0.5)] * 2))
    envs.reset(seed=0, options={"state": [{"age": 5, "update_ages": (1,)}] * 2})
    delivered = envs.step(np.zeros(4000, int))[0][:, [0, 4]] == 2
    assert delivered.mean(axis=0) == pytest.approx([0.5, 0.5], abs=0.03)
    assert delivered.all(axis=1).mean() == pytest.approx(0.25, abs=0.03)


def test_the_choice_env_plays_on_while_every_member_is_busy():
    envs = ChoiceEnv(Fleet([System(request_delay="fixed:2", update_delay="fixed:3")] * 2), 1)
    assert [envs.step([action]).slots[0] for action in (1, 2, 0)] == [1, 4, 1]


@pytest.mark.parametrize("name", ["one batch", "models"])
def test_gymnasiums_checker_and_the_vector_env(name):
    single = gym.make("AoI/Fleet-v0", fleet=FLEETS[name])
    check_env(single.unwrapped, skip_render_check=True)
    envs = gym.make_vec("AoI/Fleet-v0", 3, fleet=FLEETS[name])
    envs.reset(seed=4)
    single.reset(seed=6)
    generator = np.random.default_rng(0)
    for _ in range(30):
        actions = random_actions(envs.action_masks(), generator)
        observations, rewards, *_, info = envs.step(actions)
        observation, reward, *_, own_info = single.step(actions[2])
        assert observation.tolist() == observations[2].tolist()
        assert reward == pytest.approx(rewards[2])
        assert own_info["action_mask"].tolist() == info["action_mask"][2].tolist()


def test_a_strict_env_refuses_a_busy_member():
    env = gym.make("AoI/Fleet-v0", strict=True)
    env.reset(seed=0)
    env.step(3)
    with pytest.raises(InputError, match=r"action 3 \(send_2\) is masked"):
        env.step(3)


@pytest.mark.slow
def test_the_pictures_show_each_members_age():
    frames = []
    for mode, age in ("ansi", 8), ("rgb_array", 8), ("rgb_array", 4):
        env = gym.make("AoI/Fleet-v0", fleet=benchmark_fleet(2), render_mode=mode)
        env.reset(seed=0, options={"state": [{"age": age}, {"age": 2, "requests": 1}]})
        frames.append(env.render())
    text, older, younger = frames
    assert text.splitlines()[1:] == [f"member 0 {'█' * 40} 8", f"member 1 {'█' * 10} 2  busy"]
    blue = [(frame[:330] == (0, 0x72, 0xB2)).all(axis=2).sum() for frame in (older, younger)]
    assert older.shape == (400, 640, 3) and blue[0] == pytest.approx(2 * blue[1], rel=0.03)


@pytest.mark.parametrize("name", FLEETS)
def test_a_fleet_is_saved_and_loaded(name, tmp_path):
    save_system(FLEETS[name], tmp_path / "fleet.json")
    assert load_system(tmp_path / "fleet.json") == FLEETS[name]


def test_version_1_fleet_files_open():
    assert solve(load_system(DATA / "v1" / "fleet.json")).lower_bound == pytest.approx(5.006939)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"members": [{"model": "mine.py:Mine", "fields": {}}]}, "a fleet's file runs no code"),
        ({"members": [{"gamma": 2, "mu": 1}]}, "Member 0: gamma is 2"),
        ({"members": [{"members": []}]}, "Member 0: It is a fleet"),
        ({"members": 3}, "members is 3"),
        ({"weights": [1]}, "one for each of the 5 members"),
        ({"weight": [1]}, "'weight' is not a field of a fleet"),
        ({"version": 3}, "upgrade aoi-gym"),
    ],
)
def test_bad_fleet_files(change, message, tmp_path):
    path = tmp_path / "fleet.json"
    save_system(benchmark_fleet(5), path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_system(path)


class TwoActions(Retry):
    actions = ("idle", "send")

    def allowed(self, age):
        return True, True


def test_a_users_model_is_not_written_to_a_fleets_file(tmp_path):
    with pytest.raises(InputError, match="runs no code"):
        save_system(Fleet([TwoActions()]), tmp_path / "fleet.json")
    assert not list(tmp_path.iterdir())
