"""``aoi-gym train`` and ``aoi-gym evaluate``."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from aoi_gym.cli.options import Json, Scenario, SystemFlags, with_problem_flags, with_system_flags
from aoi_gym.cli.printing import print_json, print_table, progress, say
from aoi_gym.errors import InputError
from aoi_gym.report.text import number, percent
from aoi_gym.two_way.system import System

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation


@with_problem_flags
def train(
    flags: SystemFlags,
    scenario: Scenario = None,
    agent: Annotated[str, Option(help="ppo, dqn, tabular, stock, or module:function.")] = "ppo",
    seed: Annotated[int, Option(help="Decides the whole run.")] = 0,
    steps: Annotated[int | None, Option(help="Env steps. Each agent has a default.")] = None,
    out: Annotated[Path | None, Option(help="A new folder.  [default: runs/AGENT-TIME]")] = None,
    json: Json = False,
) -> None:
    """Train an agent and measure it against the exact optimum.

    With no --age-cap, a cap is chosen that hides under 0.1% of the age. Ctrl-C keeps what has
    been learned.
    """
    system = flags.problem(scenario)

    from aoi_gym.learn import agents, claiming, runs, training
    from aoi_gym.learn.train import train_into

    agents.check_installed(agent)
    settings = training.settle(system, agent, seed, steps)
    folder = out or runs.unused_folder(settings, Path("runs"))
    claiming.check_free(folder, settings)
    learner = agents.load_agent(agent)
    if system.age_cap is None:
        say(f"Using an age cap of {settings.system.age_cap}, which hides under 0.1% of the age.")
    # A user's agent may print, and standard output is kept for the result.
    with progress(agent, settings.steps) as show, redirect_stdout(sys.stderr):

        def listen(done: int, _: Any, point: training.Point | None) -> None:
            remark = point and f"gap {percent(point.gap)}, score {number(point.score, 3)}"
            show(done, remark or "")

        run = train_into(folder, settings, learner, listen)
    if run.interrupted:
        say(f"Stopped after {run.curve[-1].steps:,} env steps. What was learned is kept.")
    extra = runs.settings_to_dict(settings) | runs.run_to_dict(run) | {"out": str(folder)}
    _report(settings.system, agent, run.result, extra, json)
    if not json:
        print(f"Trained for {run.seconds:.0f} s. The run is in {folder}")
    if run.interrupted:
        raise Exit(130)


@with_system_flags
def evaluate(
    flags: SystemFlags,
    run: Annotated[Path, Argument(help="A folder written by train.")],
    deadline: Annotated[int | None, Option(help="Also give P(age > this).")] = None,
    json: Json = False,
) -> None:
    """Measure a run's policy, on its own system or on one changed by the flags."""
    from aoi_gym.exact import evaluation
    from aoi_gym.learn import agents, runs
    from aoi_gym.two_way.observation import check_same_layout
    from aoi_gym.two_way.system_file import system_to_dict

    trained_on, agent = runs.load_run(run)
    system = flags.system(default=trained_on)
    check_same_layout(trained_on, system)
    if system != trained_on and agent not in agents.BUILT_IN:
        raise InputError(
            f"The policy of {agent} is stored as a table for its own system only: drop the "
            "flags, or pass the policy itself to aoi_gym.evaluate."
        )
    result = evaluation.evaluate(system, runs.load_policy(run))
    extra: dict[str, Any] = {
        "system": system_to_dict(system),
        "unfinished": not runs.is_finished(run),
    }
    if deadline is not None:
        extra["deadline_probability"] = result.deadline_probability(deadline)
    _report(system, run.resolve().name, result, extra, json)
    if not json:
        print(f"Mean peak age: {number(result.mean_peak_age)}")
        if deadline is not None:
            print(f"P(age > {deadline}): {number(extra['deadline_probability'])}")


def _report(
    system: System, name: str, result: "Evaluation", extra: dict[str, Any], json: bool
) -> None:
    from aoi_gym.report import comparison
    from aoi_gym.two_way.optimum import optimum_of

    solution, rows = optimum_of(system).solution, comparison.reference_rows(system)
    if json:
        optimal = {"optimal_thresholds": solution.thresholds, "baselines": rows}
        print_json(result.as_dict() | optimal | extra)
        return
    rows = [comparison.evaluation_row(system, name, result), *rows]
    print_table(comparison.comparison_table(system, rows))
    print_table(comparison.thresholds_table(solution, result))
    if not result.exact:
        print(f"The simulated cost has a standard error of {result.standard_error:.2g}.")
