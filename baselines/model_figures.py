"""Draw the optimal policy of each built-in model, against its best baseline, into docs/images."""

from pathlib import Path

from aoi_gym import models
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
