import gymnasium as gym
import numpy as np
import pygame
import pytest
from gymnasium.wrappers import RecordVideo
from moviepy import VideoFileClip

import aoi_gym
from aoi_gym.report.animation import Film

BUSY = {"state": {"age": 12, "requests": 2, "update_ages": [7, 3]}}


def started(mode):
    env = gym.make("AoI/KPacket-v0", packets=4, render_mode=mode)
    env.reset(seed=0, options=BUSY)
    return env


def test_text_shows_the_age_and_every_packet():
    header, requests, updates, _ = started("ansi").render().splitlines()
    assert header.split() == ["slot", "0", "age", "12", "active", "4/4"]
    assert requests.count("R") == 2
    assert updates.index("U7") < updates.index("buffer") < updates.index("U3")


def test_the_window_shows_the_image():
    image = started("rgb_array")
    window = started("human")
    before = image.render()
    image.step(0)
    window.step(0)
    assert np.array_equal(
        pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1), image.render()
    )
    assert not np.array_equal(before, image.render())
    window.close()


@pytest.mark.slow
def test_record_video(tmp_path):
    env = RecordVideo(started("rgb_array"), str(tmp_path / "video"))
    env.reset(seed=0)
    for _ in range(7):
        env.step(1)
    env.close()
    with VideoFileClip(next((tmp_path / "video").glob("*.mp4"))) as clip:
        assert (clip.size, clip.duration) == ([640, 400], 2)


def test_a_frame_shows_the_system_and_the_choices():
    film, other = (Film(aoi_gym.System(1, mu), 0, "Mine") for mu in (0.01, 0.02))
    assert not np.array_equal(film.frame(), other.frame())
    assert len({film.frame(action).tobytes() for action in (None, 0, 1)}) == 3
    for action in 0, 1, 1:
        film.step(action)
    assert (film.choices, film.ages) == (["wait", "send", "no choice"], [1, 2, 3, 4])
    assert np.array_equal(film.frame(0), film.frame(1))
