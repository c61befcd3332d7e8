"""The last lines of ``aoi-gym train``: what it took, the verdict, the files and what to do next."""

import math
import shlex
from pathlib import Path

from aoi_gym.cli.printing import printable, say
from aoi_gym.exact.problems import keywords_of
from aoi_gym.learn import runs
from aoi_gym.learn.advice import advice_on
from aoi_gym.learn.loop import Run
from aoi_gym.report.comparison import cost_terms
from aoi_gym.report.figures import yardstick
from aoi_gym.report.text import objective_text, percent

_FILES = {
    runs.FIGURE: "a figure of the learning curve and the learned policy",
    runs.POLICY: "the policy, which aoi_gym.load_policy opens",
    runs.RESULTS: "all the numbers",
}


def print_summary(run: Run, name: str, folder: Path) -> None:
    """Print the lines for a run of the agent ``name``, which is saved in ``folder``."""
    print(*_training_facts(run), sep="\n")
    objective = objective_text(keywords_of(run.settings.scorer))
    heading = f"Verdict, {objective}" if objective else "Verdict"
    print(printable(f"\n{heading}: {name} learned {_what_was_learned(run)}."), flush=True)
    if advice := advice_on(run):
        say(advice)

    print(printable(f"\nThe run is in {folder}"))
    for file, content in _FILES.items():
        if (folder / file).exists():
            print(printable(f"  {folder / file} is {content}."))

    if (folder / runs.POLICY).exists():
        print("\nNext, measure the saved policy. Add --help to see what you can change.")
        print(printable(f"  aoi-gym evaluate {shlex.quote(str(folder))}"))
    else:
        print("\nNext, compare the agent with others, over several seeds.")
        print("  aoi-gym bench --help")


def _training_facts(run: Run) -> list[str]:
    budget = f"{run.steps_used:,} of its {run.settings.steps:,} env steps"
    excess = ", which is over budget" if run.over_budget else ""
    facts = [f"The agent trained for {run.seconds:.1f} s, and used {budget}{excess}."]
    if run.learning_regret is not None:
        facts.append(
            f"Its actions in training cost {run.learning_regret:,.0f} more than optimal ones "
            "would have (the regret of learning)."
        )
    if run.fallback_share:
        facts.append(
            f"In {percent(run.fallback_share)} of its choices, the policy is in a state that "
            "training seldom met, and follows a fixed rule."
        )
    return facts


def _what_was_learned(run: Run) -> str:
    result = run.result
    terms = cost_terms(run.settings.scorer)
    policy = f"a policy whose {'' if result.exact else 'simulated '}{terms.noun}"
    if not result.feasible:
        policy = "a policy that exceeds a limit, and whose penalised cost"
    value, gap, score = result._penalised_cost, result.penalised_gap, result.penalised_score
    cost = terms.text(value)
    if result.episode_length == math.inf and not math.isfinite(value):
        return "a policy that may never end, so that its total is not finite"
    if result.starved:
        return "a policy that stops asking some members for good"
    if result.average_cost == value == math.inf:
        return "a policy that stops sending for good, so that its cost grows without end"
    if result._has_stalled and gap and terms.key == "average_cost":
        return f"a policy that in the end stops sending for good, and then costs {cost}"
    if result.warning:
        return f"{policy} is {cost}, but that figure cannot be trusted: see the warning above"
    if result.optimum is None or gap is None:
        return f"{policy} is {cost}. There is no optimum to measure against, so no score"

    best = f"the {yardstick(result.optimum_exact)}"
    if result.exact and gap == 0:
        return "an optimal policy"
    if value - result.optimum <= 2 * result.standard_error:
        return f"{policy} cannot be told from {best}"
    if math.isinf(gap):
        distance = f"{policy} is {cost}, where {best} is 0"
    else:
        size = percent(gap) if gap >= 1e-5 else "under 0.001%"
        distance = f"{policy} is {size} {terms.worse} {best}"

    baseline = f"the best {run.settings.scorer.evaluator.baseline_name}"
    if score is None:
        return distance
    if abs(score) <= 2 * (result.score_error or 0):
        return f"{distance}, which is about as good as {baseline}"
    if score < 0:
        return f"{distance}, which is worse than {baseline}"
    # Only an optimal policy should read as 100%.
    share = min(score, 0.999)
    return f"{distance}. That is {share:.1%} of the way from {baseline} to {best}"
