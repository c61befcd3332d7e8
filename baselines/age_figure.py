"""Draw the age rising and falling into docs/images/age.png, from one seeded run of zero-wait."""

from pathlib import Path

import gymnasium as gym
import numpy as np

from aoi_gym import System
from aoi_gym.report.figures import COLOURS, legend_below, new_figure, save

env = gym.make("AoI/OnePacket-v0", system=System(gamma=0.5, mu=0.25))
observation, info = env.reset(seed=4)
ages = []
requests = []
for slot in range(50):
    ages.append(observation[0])
    may_send = info["action_mask"][1]
    if may_send:
        requests.append(slot)
    observation, _, _, _, info = env.step(may_send)

figure, (panel,) = new_figure(size=(7, 2.7))
panel.plot(ages, label="age of the newest sample")
panel.axhline(np.mean(ages), color="#555555", linestyle=":", label="its average, to keep low")
panel.plot(requests, [0] * len(requests), "^", color=COLOURS[1], label="a request", clip_on=False)

# The notes point at the highest tooth.
peak = int(np.argmax(ages))
note = {"arrowprops": {"arrowstyle": "->"}, "textcoords": "offset points", "va": "center"}
rising = peak - 2, ages[peak - 2]
falling = peak + 0.5, np.mean(ages[peak : peak + 2])
panel.annotate("no news: the age rises", rising, (-25, 12), ha="right", **note)
panel.annotate("a sample arrives: it falls", falling, (22, 18), **note)
panel.set(xlabel="time (slots)", ylabel="age (slots)", xlim=(0, 49), ylim=(0, max(ages) + 1))
legend_below(panel)
panel.get_legend().set_bbox_to_anchor((0.5, -0.25))
save(figure, Path("docs/images/age.png"))
