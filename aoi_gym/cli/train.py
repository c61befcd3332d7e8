"""``aoi-gym train``."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from aoi_gym.cli.options import Json, Scenario, SystemFlags, with_problem_flags
from aoi_gym.cli.printing import print_json, print_table, progress, say
from aoi_gym.report.text import number, percent

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation
    from aoi_gym.exact.problems import Problem
    from aoi_gym.learn.loop import CurvePoint, Run

_AGENT_HELP = "ppo, dqn, tabular, plug-in, stock, module:function or file.py:function."


@with_problem_flags
def train(
    flags: SystemFlags,
    scenario: Scenario = None,
    agent: Annotated[str, Option(help=_AGENT_HELP)] = "ppo",
    seed: Annotated[int, Option(help="Decides the whole run.")] = 0,
    steps: Annotated[int | None, Option(help="Env steps. Each agent has a default.")] = None,
    out: Annotated[Path | None, Option(help="A new folder.  [default: runs/AGENT-TIME]")] = None,
    json: Json = False,
) -> None:
    """Train an agent and measure it against the exact optimum.

    With no --age-cap, a cap is chosen that hides under 0.1% of the age. Ctrl-C or SIGTERM keeps
    what has been learned, and the same command may then be run again.
    """
    system = flags.problem(scenario)

    from aoi_gym.exact.problems import view_of
    from aoi_gym.learn import loop, run_lock, runs
    from aoi_gym.learn.agents import registry
    from aoi_gym.learn.train import train_into

    registry.check_installed(agent)
    settings = loop.make_settings(system, agent, seed, steps)
    folder = out or runs.unused_folder(settings, Path("runs"))
    run_lock.check_free(folder, settings)
    learner = registry.load_agent(agent)
    if (cap := view_of(settings.system).age_cap) != view_of(system).age_cap:
        say(f"Using an age cap of {cap}, which hides under 0.1% of the age.")
    # A user's agent may print, and standard output is kept for the result.
    with progress(agent, settings.steps) as show, redirect_stdout(sys.stderr):

        def listen(done: int, _: Any, point: loop.CurvePoint | None) -> None:
            show(done, _remark(point) if point else "")

        run = train_into(folder, settings, learner, listen)
    if run.interrupted:
        say(f"Stopped after {run.curve[-1].steps:,} env steps. What was learned is kept.")
    extra = runs.settings_to_dict(settings) | runs.run_to_dict(run) | {"out": str(folder)}
    name = agent + " (knows the form)" * registry.agent_spec(agent).knows_form
    print_result(settings.system, name, run.policy, run.result, extra if json else None)
    if not json:
        _print_spending(run)
        print(f"Trained for {run.seconds:.0f} s. The run is in {folder}")
    if run.interrupted:
        raise Exit(130)


def print_result(
    problem: "Problem", name: str, policy: Any, result: "Evaluation", extra: dict[str, Any] | None
) -> None:
    """As tables, or as JSON if there is ``extra`` to go with it."""
    from aoi_gym.learn.train import reference_figures
    from aoi_gym.report import comparison

    if extra is not None:
        print_json(result.as_dict() | reference_figures(problem) | extra)
        return
    rows = [comparison.evaluation_row(problem, name, result), *comparison.reference_rows(problem)]
    print_table(comparison.comparison_table(problem, rows))
    for table in comparison.policy_tables(problem, policy, result):
        print_table(table)
    if not result.exact:
        print(f"The simulated cost has a standard error of {result.standard_error:.2g}.")
    if result.can_stall:
        print("The policy can stall: from some state it stops sending for good.")
    elif result.can_stall is not None:
        print("The policy cannot stall: from no state does it stop sending for good.")


def _remark(point: "CurvePoint") -> str:
    if point.gap is None:
        return f"cost {number(point.average_cost)}"
    return f"gap {percent(point.gap)}, score {number(point.score, 3)}"


def _print_spending(run: "Run") -> None:
    budget = f"{run.steps_used:,} of its {run.settings.steps:,} env steps"
    print(f"The agent used {budget}{', which is over budget' * run.over_budget}.")
    if run.learning_regret is not None:
        print(f"Learning cost {run.learning_regret:,.0f} in regret.")
    if run.fallback_share is not None:
        print(f"Its rule for unfamiliar states makes {percent(run.fallback_share)} of its choices.")
