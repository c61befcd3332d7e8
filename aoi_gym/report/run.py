"""The figure of a training run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from aoi_gym.exact.evaluation import Evaluation
from aoi_gym.exact.scorer import Scorer
from aoi_gym.occupancy import Occupancy
from aoi_gym.report.comparison import cost_terms
from aoi_gym.report.figures import legend_below, new_figure, plain, scale_for_gaps, yardstick
from aoi_gym.report.policy import policy_report
from aoi_gym.solution import Policy


def run_figure(
    title: str,
    gaps_by_steps: list[tuple[int, float]],
    policy: Policy,
    result: Evaluation,
    occupancy: Occupancy,
    scorer: Scorer,
) -> Figure:
    """The learning curve, and the learned policy beside the optimal one.

    Args:
        title: The heading of the whole figure.
        gaps_by_steps: The curve, as pairs of env steps and gap. With no optimum it holds costs.
        policy: The final policy.
        result: Its evaluation.
        occupancy: Where it spends its steps, from the performance behind ``result``.
        scorer: The problem and the objective.
    """
    drawings = policy_report(scorer).run_panels(policy, result, occupancy)
    figure, (curve_panel, *policy_panels) = new_figure(1 + len(drawings), size=(4.2, 3.8))
    figure.suptitle(plain(title), wrap=True, fontsize=11)
    _draw_learning_curve(
        curve_panel, scorer, gaps_by_steps, has_gaps=result.penalised_gap is not None
    )
    for draw, panel in zip(drawings, policy_panels, strict=True):
        draw(panel)
    return figure


def _draw_learning_curve(
    panel: Axes, scorer: Scorer, curve: list[tuple[int, float]], *, has_gaps: bool
) -> None:
    steps, values = np.array(curve, float).T
    panel.plot(steps, 100 * values if has_gaps else values, "o-", markersize=3, label="learned")
    if not np.isfinite(values).all():
        # These are drawn along the top edge, whatever the scale.
        off_scale = steps[~np.isfinite(values)]
        top: Any = {"transform": panel.get_xaxis_transform(), "clip_on": False}
        panel.plot(off_scale, np.ones(len(off_scale)), "k^", label="not finite", **top)
    if has_gaps:
        if baseline := scorer.best_baseline():
            gap = scorer.gap_and_score(baseline)["gap"]
            label = f"best {scorer.evaluator.baseline_name}"
            panel.axhline(100 * gap, color="#555555", linestyle=":", label=label)
        scale_for_gaps(panel)
    solution = scorer.solution()
    gap_label = f"gap to the {yardstick(bool(solution and solution.exact))} (%)"
    if scorer.objective.limits:
        gap_label = f"penalised {gap_label}"
    panel.set(
        title="Learning curve",
        xlabel="env steps",
        ylabel=gap_label if has_gaps else cost_terms(scorer).name,
        xlim=(0, 1.05 * max(steps.max(), 1)),
    )
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend_below(panel)
