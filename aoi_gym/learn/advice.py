"""What ``train`` says when a run ends badly."""

import math

from aoi_gym.exact.problems import keywords_of
from aoi_gym.learn.loop import Run
from aoi_gym.report.comparison import cost_terms
from aoi_gym.report.text import objective_text

# A cost of this many times the optimum is poor, however poor the baseline is too.
_MANY_TIMES = 3
# A simulated cost must be this many standard errors too high.
_STANDARD_ERRORS = 3


def advice_on(run: Run) -> str:
    """What is wrong with the learned policy, and what to try. Empty if it did well enough."""
    finding = _finding(run)
    if not finding:
        return ""
    terms = cost_terms(run.settings.scorer)
    verb = f"has a {terms.name} of" if terms.is_return else "costs"
    cost = terms.text(run.result._penalised_cost)
    if not run.result.feasible:
        cost += " with the penalty for exceeding a limit"
    objective = objective_text(keywords_of(run.settings.scorer))
    subject = f"{objective[0].upper()}{objective[1:]}, the" if objective else "The"
    opening = f"{subject} learned policy {verb} {cost}, {finding}."
    # The advice on stalling is to add a fallback, so it is not for a policy that has one.
    is_average = run.result._cost_key == "average_cost"
    if is_average and run.result._has_stalled and run.fallback_share is None:
        return f"{opening} {_about_stalling(run)}"
    settings = run.settings
    has_clock = settings.scorer.objective.horizon and not settings.view.ends
    suggests_ppo = settings.agent != "ppo" and not has_clock
    other_agent = "another agent, such as ppo" if suggests_ppo else "another agent"
    return f"{opening} Try more steps than {run.curve[-1].steps:,}, another seed, or {other_agent}."


def _about_stalling(run: Run) -> str:
    """The usual fate of a first agent: it never learned what to do at the age cap."""
    losses = run.settings.scorer.evaluator.losses(run._occupancy)
    where = "some state"
    if losses:
        worst = max(losses, key=lambda loss: loss["regret"])
        where = worst["situation"] if worst["age"] is None else f"age {worst['age']}"
    return (
        f"Sooner or later it reaches {where}, waits there, and never sends again. The long-run "
        "average has no resets, so that one choice decides it, however seldom short episodes show "
        "it. Have the policy send in states that training seldom met, as "
        "aoi_gym.policies.Fallback.around does."
    )


def _finding(run: Run) -> str:
    scorer = run.settings.scorer
    result = run.result
    # A policy that never ends has had its own warning.
    if result.optimum is None or result.episode_length == result.cost == math.inf:
        return ""
    text = cost_terms(scorer).text
    resolution = scorer.solve()._resolution
    least_cost = result._penalised_cost - _STANDARD_ERRORS * result.standard_error - resolution

    baseline = scorer.best_baseline()
    if baseline and least_cost > baseline.cost + _STANDARD_ERRORS * baseline.standard_error:
        name = scorer.evaluator.baseline_name
        return f"which is worse than the best {name}, at {text(baseline.cost)}"
    # A multiple of a lower bound, or of a cost that is not positive, would say nothing.
    if result.optimum_exact and resolution < result.optimum <= least_cost / _MANY_TIMES:
        ratio = result._penalised_cost / result.optimum
        return f"which is {ratio:.3g} times the optimum of {text(result.optimum)}"
    return ""
