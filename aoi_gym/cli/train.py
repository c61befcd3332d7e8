"""``aoi-gym train``: read the flags, call ``learn.train.train_and_save``, and print the result."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from aoi_gym.cli.options import (
    AGENT_FORMS,
    Discount,
    Horizon,
    Json,
    Limits,
    Scenario,
    SystemFlags,
    objective_keywords,
    with_problem_flags,
)
from aoi_gym.cli.printing import INTERRUPTED, print_json, print_table, progress, say
from aoi_gym.files import check_writable
from aoi_gym.learn.agents import registry
from aoi_gym.report.text import number, percent

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation
    from aoi_gym.exact.scorer import Scorer
    from aoi_gym.learn.loop import CurvePoint


@with_problem_flags
def train(
    flags: SystemFlags,
    scenario: Scenario = None,
    agent: Annotated[str, Option(help=f"{AGENT_FORMS}.")] = "ppo",
    seed: Annotated[int, Option(help="Decides the whole run.")] = 0,
    steps: Annotated[int | None, Option(help="Env steps. Each agent has a default.")] = None,
    out: Annotated[Path | None, Option(help="A new folder.  [default: runs/AGENT-TIME]")] = None,
    limit: Limits = None,
    discount: Discount = None,
    horizon: Horizon = None,
    json: Json = False,
) -> None:
    """Train an agent and measure it against the exact optimum.

    With no --age-cap, a cap is chosen that hides under 0.1% of the age. Ctrl-C or SIGTERM keeps
    what has been learned, and the same command may then be run again.
    """
    problem = flags.problem(scenario)
    objective = objective_keywords(limit, discount, horizon, scenario)

    # These imports are slow, so --help and a mistake in the flags do not wait for them.
    from aoi_gym.cli.train_summary import print_summary
    from aoi_gym.exact.problems import view_of
    from aoi_gym.learn import run_lock, runs
    from aoi_gym.learn.advice import advice_on
    from aoi_gym.learn.loop import make_settings
    from aoi_gym.learn.train import train_and_save

    registry.check_installed(agent)
    runs_folder = Path("runs")
    check_writable((out or runs_folder) / runs.SETTINGS)
    view = view_of(problem)
    settings = make_settings(view, agent, seed, steps, **objective)
    folder = out or runs.unused_folder(settings, runs_folder)
    run_lock.check_free(folder, settings)
    agent_function = registry.load_agent(agent)
    if settings.view.age_cap != view.age_cap:
        say(f"Using an age cap of {settings.view.age_cap}, which hides under 0.1% of the age.")

    # A user's agent may print, and standard output is kept for the result.
    with progress(agent, settings.steps) as update_bar, redirect_stdout(sys.stderr):
        run = train_and_save(
            settings, agent_function, folder, [_ShowProgress(update_bar, settings.scorer)]
        )

    if run.interrupted:
        say(f"Stopped after {run.curve[-1].steps:,} env steps. What was learned is kept.")
    name = f"{agent} (knows the form)" if registry.agent_spec(agent).knows_form else agent
    if json:
        extra = runs.settings_to_dict(settings) | runs.run_to_dict(run) | {"out": str(folder)}
        print_result(settings.scorer, name, run.policy, run.result, extra)
        if advice := advice_on(run):
            say(advice)
    else:
        print_result(settings.scorer, name, run.policy, run.result, extra=None)
        print_summary(run, name, folder)
    if run.interrupted:
        raise Exit(INTERRUPTED)


class _ShowProgress:
    """The ``Callback`` that moves the progress bar."""

    def __init__(self, update_bar: Callable[[int, str], None], scorer: "Scorer") -> None:
        self._scorer = scorer
        self._update_bar = update_bar

    def on_policy(self, steps: int, policy: Any) -> None:
        self._update_bar(steps, "")

    def on_curve_point(self, point: "CurvePoint") -> None:
        from aoi_gym.report.comparison import cost_terms

        if point.gap is None:
            terms = cost_terms(self._scorer)
            remark = f"{terms.noun} {terms.text(point.cost)}"
        else:
            solution = self._scorer.solution()
            against = "" if solution and solution.exact else " against the lower bound"
            score = "" if point.score is None else f", score {number(point.score, 3)}"
            kind = "penalised " if self._scorer.objective.limits else ""
            remark = f"{kind}gap {percent(point.gap)}{score}{against}"
        self._update_bar(point.steps, remark)


def print_result(
    scorer: "Scorer",
    name: str,
    policy: Any,
    result: "Evaluation",
    extra: dict[str, Any] | None,
) -> None:
    """Print a policy's evaluation beside the optimum and the baselines.

    Args:
        scorer: The problem, and the objective by which the policy was measured.
        name: The policy's name in the table.
        policy: The policy.
        result: Its evaluation.
        extra: None for tables. Otherwise JSON is printed, with these keys added.
    """
    from aoi_gym.learn.train import references_to_dict
    from aoi_gym.report import comparison
    from aoi_gym.report.policy import policy_report

    if extra is not None:
        print_json(result.as_dict() | references_to_dict(scorer) | extra)
        return
    rows = [comparison.evaluation_row(name, result), *comparison.reference_rows(scorer)]
    print_table(comparison.comparison_table(scorer, rows))
    for table in policy_report(scorer).tables(policy, result):
        print_table(table)
    if not result.exact:
        noun = comparison.cost_terms(scorer).noun
        print(f"The simulated {noun} has a standard error of {result.standard_error:.2g}.")
    if result.starved:
        print(f"The policy stops asking these members for good: {str(list(result.starved))[1:-1]}")
    if result.can_stall:
        print("The policy can stall: from some state it stops sending for good.")
