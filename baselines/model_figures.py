"""Draw each built-in model's optimal policy, and the pictures of the page on teaching."""

from pathlib import Path

import gymnasium as gym

from aoi_gym import models, teach
from aoi_gym.exact.problems import view_of
from aoi_gym.report.figures import new_figure, save
from aoi_gym.report.policy import policy_report

for name in set(models.NEVER_ENDING) - {"TwoWay", "ThreeStateArm"}:
    model = getattr(models, name)()
    drawings = policy_report(view_of(model)).optimum_panels(learned=None)
    figure, panels = new_figure(len(drawings), size=(4.4, 3.1))
    for draw, panel in zip(drawings, panels, strict=True):
        draw(panel)
    save(figure, Path(f"docs/images/{name.lower()}.png"))

Path("docs/images/gambler.png").write_bytes(teach.show_policy(models.Gambler()).content)
lake = gym.make("FrozenLake-v1", max_episode_steps=-1)
steps = list(teach.iterations(lake, "value", discount=0.9))
Path("docs/images/iteration.png").write_bytes(steps[3].show().content)
