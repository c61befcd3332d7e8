"""The figure of a training run."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from aoi_gym.errors import TooLargeError
from aoi_gym.exact.evaluation import Evaluation
from aoi_gym.exact.problems import view_of
from aoi_gym.exact.scoring import best_baseline, gap_and_score
from aoi_gym.mdp.checked_policy import has_memory, send_probabilities
from aoi_gym.report.chart_figures import policy_panels
from aoi_gym.report.figures import GAP_LABEL, legend_below, new_figure, plain, scale_for_gaps
from aoi_gym.solution import Policy
from aoi_gym.two_way.breakdown import Decision, choices
from aoi_gym.two_way.dynamics.observation import observe_empty
from aoi_gym.two_way.evaluation.chain import exact_occupancy
from aoi_gym.two_way.evaluation.occupancy import Occupancy
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System

# The figure leaves out states that are rarer than this.
_RARE = 2e-4
# The chance of sending, by age.
Sends = dict[int, float]


def run_figure(
    title: str,
    gaps_by_steps: list[tuple[int, float]],
    policy: Policy,
    result: Evaluation,
    occupancy: Any,
    *,
    view: Any = None,
) -> Figure:
    """The learning curve, and the learned policy beside the optimal one.

    Where there is no optimum, ``gaps_by_steps`` holds costs.
    """
    view = view or view_of(occupancy.system)
    if not isinstance(view.problem, System):
        drawings = policy_panels(view, policy, occupancy)
    else:
        drawings = _system_panels(policy, result, occupancy) if view.solution() else []
    figure, (curve, *panels) = new_figure(1 + len(drawings), size=(4.2, 3.8))
    figure.suptitle(plain(title), wrap=True, fontsize=11)
    for draw, panel in zip(drawings, panels, strict=True):
        draw(panel)

    steps, values = np.array(gaps_by_steps, float).T
    scale, label = (1, "average cost") if result.gap is None else (100, GAP_LABEL)
    curve.plot(steps, scale * values, marker="o", markersize=3, label="learned")
    if (cost := best_baseline(view)) is not None:
        gap: Any = gap_and_score(view, cost)[0]
        curve.axhline(100 * gap, color="#555555", linestyle=":", label=f"best {view.baseline_name}")
    if result.gap is not None:
        scale_for_gaps(curve)
    curve.set(title="Learning curve", xlabel="env steps", ylabel=label, xlim=(0, None))
    curve.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend_below(curve)
    return figure


def _system_panels(policy: Policy, result: Evaluation, occupancy: Occupancy) -> list[Any]:
    system, drawings = occupancy.system, []
    learned, optimal = _by_situation(choices(occupancy)), _optimal_choices(system)
    for name in sorted({"empty", *learned, *optimal}, key=lambda name: (name != "empty", name))[:3]:
        met = learned.get(name, [])
        best = {c.age: c.optimal for c in met} | {c.age: c.sends for c in optimal.get(name, [])}
        sends = {c.age: c.sends for c in met}, best
        if name == "empty" and not has_memory(policy):
            sends = _when_empty(system, policy, result)
        drawings.append(partial(_draw_policies, name, *sends))
    return drawings


def _optimal_choices(system: System) -> dict[str, list[Decision]]:
    policy = optimum_of(system).solution.policy
    try:
        return _by_situation(choices(exact_occupancy(system, policy))) if policy else {}
    except TooLargeError:
        return {}


def _by_situation(found: list[Decision]) -> dict[str, list[Decision]]:
    """The common choices, but for those about queueing a request, where both actions often tie."""
    groups: dict[str, list[Decision]] = {}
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
    learned = send_probabilities(policy, observe_empty(system, np.array(ages)))
    return dict(zip(ages, learned, strict=True)), {
        a: isinstance(first, int) and a >= first for a in ages
    }


def _draw_policies(name: str, learned: Sends, optimal: Sends, panel: Any) -> None:
    ages = sorted(optimal)
    panel.plot(list(learned), list(learned.values()), "o", label="learned", zorder=3)
    panel.step(ages, [optimal[age] for age in ages], where="mid", label="optimal")
    axes = {"empty": "age δ", "1 request active": "lesser of δ and the request's age"}
    label = axes.get(name, "age of the newest update") + " (slots)"
    panel.set(title=name.capitalize(), xlabel=label, ylabel="chance of sending", ylim=(-0.05, 1.05))
    panel.xaxis.get_major_locator().set_params(integer=True)
    legend_below(panel)
