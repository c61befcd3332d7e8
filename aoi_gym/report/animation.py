"""A policy at work, as a GIF."""

import io
from pathlib import Path

from PIL import Image

from aoi_gym.envs.single import KPacketEnv
from aoi_gym.errors import InputError, check_whole
from aoi_gym.exact.solver import solve
from aoi_gym.files import write_atomically
from aoi_gym.two_way.system import System

MAX_FRAMES = 1000


def animate_optimum(system: System, path: Path, slots: int, seed: int) -> None:
    slots, seed = check_whole("--slots", slots, 1, MAX_FRAMES), check_whole("--seed", seed, 0)
    policy = solve(system).policy
    if policy is None:
        raise InputError(f"No optimal policy is known ({system}): use --information full.")
    env = KPacketEnv(system, render_mode="rgb_array")
    observation, _ = env.reset(seed=seed)
    frames = []
    for _ in range(slots):
        frames.append(Image.fromarray(env.render()).quantize(64))
        observation, *_ = env.step(int(policy(observation[None])[0]))
    out = io.BytesIO()
    frames[0].save(out, "GIF", save_all=True, append_images=frames[1:], duration=400, loop=0)
    write_atomically(path, out.getvalue())
