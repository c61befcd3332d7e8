"""What ``train`` says when a run ends badly."""

from aoi_gym.exact.criterion import Criterion
from aoi_gym.learn.loop import Run
from aoi_gym.report.text import number

# A cost of this many times the optimum is poor, however poor the baseline is too.
_MANY_TIMES = 3
# A simulated cost must be this many standard errors too high.
_STANDARD_ERRORS = 3


def shortfall(run: Run) -> str:
    """How the run fell short, and what to try. Empty if it did not."""
    finding = _finding(run)
    if not finding:
        return ""
    settings = run.settings
    other_agent = "another agent" if settings.agent == "ppo" else "another agent, such as ppo"
    return (
        f"The learned policy costs {number(run.result.average_cost)}, {finding}. Try more steps "
        f"than {run.curve[-1].steps:,}, another seed, or {other_agent}."
    )


def _finding(run: Run) -> str:
    view = run.settings.view
    result = run.result
    if result.optimum is None:
        return ""
    resolution = view.cost_resolution()
    least_cost = result.average_cost - _STANDARD_ERRORS * result.standard_error - resolution

    baseline = Criterion(view).best_baseline()
    if baseline is not None and least_cost > baseline:
        return f"which is worse than the best {view.baseline_name}, at {number(baseline)}"
    # A multiple of a lower bound, or of a cost that is not positive, would say nothing.
    if result.optimum_exact and resolution < result.optimum <= least_cost / _MANY_TIMES:
        ratio = result.average_cost / result.optimum
        return f"which is {ratio:.3g} times the optimum of {number(result.optimum)}"
    return ""
