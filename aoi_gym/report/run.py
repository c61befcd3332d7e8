"""``train``: run an agent and write up its folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.errors import TooLargeError
from aoi_gym.exact.breakdown import Choice, choices
from aoi_gym.exact.scoring import best_zero_wait, gap_and_score
from aoi_gym.exact.solver import warn_if_only_a_bound
from aoi_gym.learn.agents import load_agent
from aoi_gym.learn.runs import abandon_run, finish_run, start_run, tensorboard_log
from aoi_gym.learn.task import Agent
from aoi_gym.learn.training import Listener, Point, Run, Settings, run_agent, settle
from aoi_gym.mdp.calling import has_memory, send_chances
from aoi_gym.report.comparison import reference_rows
from aoi_gym.two_way.cap import warn_if_cap_hides
from aoi_gym.two_way.chain import exact_occupancy
from aoi_gym.two_way.observation import observe_empty
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The figure leaves out states that are rarer than this.
_RARE = 2e-4
# The chance of sending, by age.
Sends = dict[int, float]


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
        save(run_figure(run), folder / "figure.png")
    return run


def run_figure(run: Run) -> "Figure":
    """The learning curve, and the learned policy beside the optimal one."""
    from aoi_gym.report.figures import GAP_LABEL, new_figure, plain, scale_for_gaps

    system = run.settings.system
    learned, optimal = _by_situation(choices(run._occupancy)), _optimal_choices(system)
    names = sorted({"empty", *learned, *optimal}, key=lambda name: (name != "empty", name))[:3]
    figure, (curve, *panels) = new_figure(1 + len(names))
    figure.suptitle(plain(f"{run.settings.agent}, seed {run.settings.seed}: {system}"))

    steps, gaps = [p.steps for p in run.curve], [100 * p.gap for p in run.curve]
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
        if name == "empty" and not has_memory(run.policy):
            sends = _when_empty(run)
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


def _when_empty(run: Run) -> tuple[Sends, Sends]:
    """Both policies at each age of an empty system, which a policy may never meet by itself."""
    system, solution = run.settings.system, optimum_of(run.settings.system).solution
    first = solution.thresholds[0]
    thresholds = first, run.result.thresholds.get(0)
    oldest = max(10, *(2 * each for each in thresholds if isinstance(each, int)), 0)
    ages = range(1, min(oldest, system.age_cap or oldest) + 1)
    learned = send_chances(run.policy, observe_empty(system, np.array(ages)))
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
