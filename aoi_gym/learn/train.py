"""``train``: run an agent and write up its folder."""

from pathlib import Path

from aoi_gym.exact.solver import warn_if_only_a_bound
from aoi_gym.learn.agents import load_agent
from aoi_gym.learn.runs import abandon_run, finish_run, start_run, tensorboard_log
from aoi_gym.learn.task import Agent
from aoi_gym.learn.training import Listener, Point, Run, Settings, run_agent, settle
from aoi_gym.report.comparison import reference_rows
from aoi_gym.report.run import run_figure
from aoi_gym.two_way.cap import warn_if_cap_hides
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System


def train(
    system: System,
    agent: str | Agent = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    out: str | Path | None = None,
) -> Run:
    """Train an agent and evaluate it. Ctrl-C stops early and keeps what was learned.

    Args:
        system: With no cap, one is chosen that hides under 0.1% of the age.
        agent: ``"ppo"``, ``"dqn"``, ``"tabular"``, ``"stock"``, ``"module:function"``, or a
            function from a task to a policy.
        seed: Decides the whole run.
        steps: The budget in env steps. Each agent has a default.
        out: A new or empty folder for the run. With None, nothing is written.
    """
    settings = settle(system, agent, seed, steps)
    return train_into(None if out is None else Path(out), settings, load_agent(agent))


def train_into(
    folder: Path | None, settings: Settings, agent: Agent, listener: Listener | None = None
) -> Run:
    solution = optimum_of(settings.system).solution
    warn_if_cap_hides(solution)
    warn_if_only_a_bound(solution)
    if folder:
        start_run(folder, settings)
    logged: list[Point] = []

    def listen(steps: int, point: Point | None) -> None:
        if point:
            logged.append(point)
        log(steps, point)
        if listener:
            listener(steps, point)

    try:
        with tensorboard_log(folder) as log:
            run = run_agent(settings, agent, listener=listen, keep_on_interrupt=True)
    finally:
        if folder and not logged:
            abandon_run(folder)
    if folder:
        from aoi_gym.report.figures import save

        rows = reference_rows(settings.system)
        finish_run(folder, run, {"optimal_thresholds": solution.thresholds, "baselines": rows})
        title = f"{settings.agent}, seed {settings.seed}: {settings.system}"
        curve = [(point.steps, point.gap) for point in run.curve]
        figure = run_figure(title, curve, run.policy, run.result, run._occupancy)
        save(figure, folder / "figure.png")
    return run
