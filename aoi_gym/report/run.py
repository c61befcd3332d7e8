"""The figure of a training run."""

from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.errors import TooLargeError
from aoi_gym.exact.breakdown import Choice, choices
from aoi_gym.exact.evaluation import Evaluation
from aoi_gym.exact.scoring import best_zero_wait, gap_and_score
from aoi_gym.mdp.calling import has_memory, send_chances
from aoi_gym.solution import Policy
from aoi_gym.two_way.chain import exact_occupancy
from aoi_gym.two_way.observation import observe_empty
from aoi_gym.two_way.occupancy import Occupancy
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The figure leaves out states that are rarer than this.
_RARE = 2e-4
# The chance of sending, by age.
Sends = dict[int, float]


def run_figure(
    title: str,
    gaps_by_steps: list[tuple[int, float]],
    policy: Policy,
    result: Evaluation,
    occupancy: Occupancy,
) -> "Figure":
    """The learning curve, and the learned policy beside the optimal one."""
    from aoi_gym.report.figures import GAP_LABEL, new_figure, plain, scale_for_gaps

    system = occupancy.system
    learned, optimal = _by_situation(choices(occupancy)), _optimal_choices(system)
    names = sorted({"empty", *learned, *optimal}, key=lambda name: (name != "empty", name))[:3]
    figure, (curve, *panels) = new_figure(1 + len(names))
    figure.suptitle(plain(title))

    steps, gaps = zip(*((steps, 100 * gap) for steps, gap in gaps_by_steps), strict=True)
    curve.plot(steps, gaps, marker="o", markersize=3, label="learned")
    baseline, _ = gap_and_score(system, best_zero_wait(system)[1].cost)
    curve.axhline(100 * baseline, color="#555555", linestyle=":", label="best zero-wait")
    scale_for_gaps(curve)
    curve.set(title="Learning curve", xlabel="env steps", ylabel=GAP_LABEL, xlim=(0, None))
    curve.legend()
    for panel, name in zip(panels, names, strict=True):
        met = learned.get(name, [])
        best = {c.age: c.optimal for c in met} | {c.age: c.sends for c in optimal.get(name, [])}
        sends = {c.age: c.sends for c in met}, best
        if name == "empty" and not has_memory(policy):
            sends = _when_empty(system, policy, result)
        _draw_policies(panel, name, *sends)
    return figure


def _optimal_choices(system: System) -> dict[str, list[Choice]]:
    policy = optimum_of(system).solution.policy
    try:
        return _by_situation(choices(exact_occupancy(system, policy))) if policy else {}
    except TooLargeError:
        return {}


def _by_situation(found: list[Choice]) -> dict[str, list[Choice]]:
    """The common choices, but for those about queueing a request, where both actions often tie."""
    groups: dict[str, list[Choice]] = {}
    for choice in found:
        queueing = "request" in choice.situation and "in flight" in choice.situation
        if choice.share >= _RARE and not queueing:
            groups.setdefault(choice.situation, []).append(choice)
    return groups


def _when_empty(system: System, policy: Policy, result: Evaluation) -> tuple[Sends, Sends]:
    """Both policies at each age of an empty system, which a policy may never meet by itself."""
    solution = optimum_of(system).solution
    first = solution.thresholds[0]
    thresholds = first, result.thresholds.get(0)
    oldest = max(10, *(2 * each for each in thresholds if isinstance(each, int)), 0)
    ages = range(1, min(oldest, system.age_cap or oldest) + 1)
    learned = send_chances(policy, observe_empty(system, np.array(ages)))
    return dict(zip(ages, learned, strict=True)), {
        a: isinstance(first, int) and a >= first for a in ages
    }


def _draw_policies(panel: Any, name: str, learned: Sends, optimal: Sends) -> None:
    ages = sorted(optimal)
    panel.plot(list(learned), list(learned.values()), "o", label="learned", zorder=3)
    panel.step(ages, [optimal[age] for age in ages], where="mid", label="optimal")
    axes = {"empty": "age δ", "1 request active": "lesser of δ and the request's age"}
    label = axes.get(name, "age of the newest update") + " (slots)"
    panel.set(title=name.capitalize(), xlabel=label, ylabel="chance of sending", ylim=(-0.05, 1.05))
    panel.xaxis.get_major_locator().set_params(integer=True)
    panel.legend(loc="center right")
