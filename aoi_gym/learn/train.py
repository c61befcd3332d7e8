"""``train``: run an agent and write up its folder."""

import math
import time
import warnings
from pathlib import Path
from typing import Any

from aoi_gym.errors import AoIWarning
from aoi_gym.exact.evaluation import warn_if_unreliable
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.solver import warn_about
from aoi_gym.learn.agents.registry import load_agent
from aoi_gym.learn.interrupts import InterruptHandler
from aoi_gym.learn.loop import CurvePoint, Listener, Run, Settings, make_settings, run_agent
from aoi_gym.learn.run_lock import claim
from aoi_gym.learn.runs import finish_run, save_progress, tensorboard_log
from aoi_gym.learn.task import Agent
from aoi_gym.report.comparison import reference_rows

_SAVE_SECONDS = 2.0


def train(
    system: Problem,
    agent: str | Agent = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    out: str | Path | None = None,
) -> Run:
    """Train an agent and evaluate it. Ctrl-C or SIGTERM stops early and keeps what was learned.

    Args:
        system: A ``System`` or a ``Model``. A system with no cap gets one that hides under 0.1%
            of the age.
        agent: ``"ppo"``, ``"dqn"``, ``"tabular"``, ``"plug-in"``, ``"stock"``,
            ``"module:function"``, ``"file.py:function"``, or a function from a task to a policy.
        seed: Decides the whole run.
        steps: The budget in env steps. Each agent has a default.
        out: A folder for the run: new, empty, or left by an unfinished run with these settings.
            With None, nothing is written.
    """
    settings = make_settings(system, agent, seed, steps)
    return train_into(None if out is None else Path(out), settings, load_agent(agent))


def train_into(
    folder: Path | None, settings: Settings, agent: Agent, listener: Listener | None = None
) -> Run:
    view = settings.view
    warn_about(view, view.solution())
    # A fault in a model's baselines should show before the training, not after it.
    reference_rows(settings.system)
    run = _train(folder, settings, agent, listener)
    warn_if_unreliable(run.result)
    return run


def _train(folder: Path | None, settings: Settings, agent: Agent, listener: Listener | None) -> Run:
    with InterruptHandler().listening() as stopper:
        if folder is None:
            return run_agent(settings, agent, listener=listener, stopper=stopper)
        with claim(folder, settings), tensorboard_log(folder) as log:
            next_save = 0.0

            def listen(steps: int, policy: Any, point: CurvePoint | None) -> None:
                nonlocal next_save
                due = time.monotonic() >= next_save or (point and next_save < math.inf)
                if due and policy is not None:
                    next_save = _save(folder, settings, steps, policy)
                if point:
                    log(point)
                if listener:
                    listener(steps, policy, point)

            run = run_agent(settings, agent, listener=listen, stopper=stopper)
            _write_up(folder, run)
            return run


def _save(folder: Path, settings: Settings, steps: int, policy: Any) -> float:
    """Save the policy so far, and return the time at which to do so again."""
    started = time.monotonic()
    try:
        if not save_progress(folder, settings, steps, policy):
            # A policy that samples must not be asked at moments that the clock picks.
            return math.inf
    except Exception as error:
        note = f"A reported policy could not be saved ({error!r}), and training goes on."
        warnings.warn(note, AoIWarning, stacklevel=2)
    # Saving a user's policy means listing it, which may be slow.
    now = time.monotonic()
    return now + max(_SAVE_SECONDS, 20 * (now - started))


def _write_up(folder: Path, run: Run) -> None:
    from aoi_gym.report.figures import save
    from aoi_gym.report.run import run_figure

    settings = run.settings
    finish_run(folder, run, reference_figures(settings.system))
    title = f"{settings.agent}, seed {settings.seed}: {settings.view.name}"
    curve = [(p.steps, p.average_cost if p.gap is None else p.gap) for p in run.curve]
    save(run_figure(title, curve, run.policy, run.result, run._occupancy), folder / "figure.png")


def reference_figures(problem: Problem) -> dict[str, Any]:
    """What a result is read against."""
    solution = view_of(problem).solution()
    thresholds = solution.thresholds if solution else {}
    return {"optimal_thresholds": thresholds, "baselines": reference_rows(problem)}
