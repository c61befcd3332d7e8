"""Draw how the price of a request gives a fleet's bound, into docs/images."""

import json
from pathlib import Path

import numpy as np

import aoi_gym
from aoi_gym.bench import suite
from aoi_gym.report.figures import COLOURS, new_figure, save

NAME = "fleet-10-v1"
fleet = suite.scenario(NAME)
best = aoi_gym.solve(fleet)
shares = np.array(fleet.weights) / sum(fleet.weights)


def bound_at(price):
    """The members' weighted costs when each pays for its requests, less the price of one."""
    costs = [
        aoi_gym.solve(aoi_gym.System(member.gamma, member.mu, request_cost=price / share))
        for member, share in zip(fleet.members, shares, strict=True)
    ]
    return shares @ [cost.average_cost for cost in costs] - price


figure, (panel,) = new_figure(size=(7, 3.8))
prices = np.linspace(0, 12, 25)
bounds = [bound_at(price) for price in prices]
panel.plot(prices, bounds, color="black")
panel.fill_between(prices, 0, bounds, color="#e9edf2")
panel.text(4.3, 3.6, "no policy can cost this little", ha="center")
panel.plot(best.prices["send"], best.lower_bound, "o", color="black")
panel.annotate(
    f"the bound, {best.lower_bound:.3f}",
    (best.prices["send"], best.lower_bound),
    xytext=(8, -26),
    textcoords="offset points",
    ha="center",
)

rules = json.loads(Path("runs/reference/fleet/rules.json").read_text())[NAME]
costs = {row["policy"]: row["average_cost"] for row in rules}
names = "index policy", "highest weighted age", "oldest first"
for name, colour in zip(names, COLOURS, strict=False):
    panel.axhline(costs[name], color=colour, linewidth=1.2)
    panel.text(12.15, costs[name], f"{name}, {costs[name]:.3f}", color=colour, va="center")
panel.set(xlabel="price of a request", ylabel="weighted mean age (slots)")
panel.set(xlim=(0, 12), ylim=(3, 6.8), title="Ten sources: every price gives a bound")
save(figure, Path("docs/images/fleet_bound.png"))
