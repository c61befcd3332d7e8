"""``train``: run an agent, and save the run in a folder.

``loop`` does the training, ``run_lock`` guards the folder, and ``runs`` writes its files.
"""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from aoi_gym.errors import AoIWarning
from aoi_gym.exact.evaluation import simulation_warning
from aoi_gym.exact.problems import ProblemOrEnv
from aoi_gym.exact.scorer import Scorer
from aoi_gym.exact.solving import warn_of
from aoi_gym.files import check_writable
from aoi_gym.learn.advice import advice_on
from aoi_gym.learn.agents.registry import load_agent
from aoi_gym.learn.interrupts import InterruptHandler
from aoi_gym.learn.loop import Callback, CurvePoint, Run, Settings, make_settings, run_agent
from aoi_gym.learn.run_lock import claim
from aoi_gym.learn.runs import FIGURE, SETTINGS, finish_run, save_progress, tensorboard_log
from aoi_gym.learn.task import Agent
from aoi_gym.report.comparison import cost_terms, reference_rows

_SECONDS_BETWEEN_SAVES = 2.0


def train(
    system: ProblemOrEnv,
    agent: str | Agent = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    out: str | Path | None = None,
    discount: float | None = None,
    horizon: float | None = None,
    limits: Mapping[str, float] | None = None,
) -> Run:
    """Train an agent and evaluate it. Ctrl-C or SIGTERM stops early and keeps what was learned.

    An ``AoIWarning`` says if the run was stopped early, and if the result is worse than the best
    baseline or costs three times the optimum or more.

    Args:
        system: A ``System``, a ``Model``, a ``Fleet``, or an env that ``from_gymnasium`` takes. A
            system with no cap gets one that hides under 0.1% of the age, unless it is in a fleet.
        agent: ``"ppo"``, ``"dqn"``, ``"tabular"``, ``"plug-in"``, ``"plain"``, ``"stock"``,
            ``"module:function"``, ``"file.py:function"``, or a function from a ``Task`` to a
            policy.
        seed: Decides the whole run.
        steps: The budget in env steps. Each agent has a default.
        out: A folder for the run: new, empty, or left by an unfinished run with these settings.
            With None, nothing is saved.
        discount: Part of the objective, as in ``solve``. The agent reads that from its task, and
            is measured by it.
        horizon: Likewise.
        limits: Likewise.

    Returns:
        A ``Run``, with the learned ``policy``, its evaluation ``result``, and the learning
        ``curve``.

    Raises:
        InputError: If an argument cannot be used, or ``out`` holds another run or cannot be
            written.
        NotApplicableError: If the agent is not made for this problem, or for this objective.
        ImportError: If the agent needs the extra ``train``, and that is not installed.

    Example:
        >>> import aoi_gym
        >>> system = aoi_gym.System(gamma=1, mu=0.1, age_cap=100)
        >>> run = aoi_gym.train(system, "plug-in", steps=50_000)
        >>> run.result.gap < 0.01  # Its cost is within 1% of the optimum.
        True
    """
    folder = None if out is None else Path(out)
    if folder is not None:
        check_writable(folder / SETTINGS)
    settings = make_settings(
        system, agent, seed, steps, discount=discount, horizon=horizon, limits=limits
    )
    run = train_and_save(settings, load_agent(agent), folder)
    if run.interrupted:
        warn_of(
            f"Training was interrupted after {run.steps_used:,} of its {settings.steps:,} env "
            "steps, so the result is not that of a whole run. To stop a loop of runs, check "
            "run.interrupted."
        )
    warn_of(advice_on(run))
    return run


def train_and_save(
    settings: Settings, agent: Agent, folder: Path | None, callbacks: Sequence[Callback] = ()
) -> Run:
    """``train`` with its arguments checked, where the command line comes in too."""
    scorer = settings.scorer
    warn_of(*scorer.warnings(), *scorer.evaluator.warnings)
    # A fault in a model's baselines should show before the training, not after it.
    references = references_to_dict(scorer)
    warn_of(scorer.baseline_warning())

    with InterruptHandler().installed() as interrupts:
        if folder is None:
            run = run_agent(settings, agent, callbacks=callbacks, interrupts=interrupts)
        else:
            log = tensorboard_log(folder, scorer.objective.cost_key)
            with claim(folder, settings), log as log_point:
                callbacks = [_SaveProgress(folder, settings, log_point), *callbacks]
                run = run_agent(settings, agent, callbacks=callbacks, interrupts=interrupts)
                finish_run(folder, run, references)
                _save_figure(folder / FIGURE, run)
    if interrupts.was_signalled and not run.interrupted:
        warn_of("A signal to stop came as training ended, so this run is whole.")
    warn_of(*run.result._warnings, simulation_warning(run.result))
    return run


def references_to_dict(scorer: Scorer) -> dict[str, Any]:
    """What a result is read against: the optimal thresholds, and the optimum and baselines."""
    solution = scorer.solution()
    thresholds = solution.thresholds if solution else {}
    return {"optimal_thresholds": thresholds, "baselines": reference_rows(scorer)}


class _SaveProgress:
    """The ``Callback`` that logs the curve, and saves the policy so far in case of a crash."""

    def __init__(
        self, folder: Path, settings: Settings, log_point: Callable[[CurvePoint], None]
    ) -> None:
        self._folder = folder
        self._settings = settings
        self._log_point = log_point
        self._next_save_time = 0.0
        self._is_storable = True

    def on_curve_point(self, point: CurvePoint) -> None:
        self._log_point(point)
        # The policy of each point is saved, however soon it comes.
        self._next_save_time = 0.0

    def on_policy(self, steps: int, policy: Any) -> None:
        started = time.monotonic()
        # A policy that samples cannot be stored, and must not be called at times the clock picks.
        if policy is None or not self._is_storable or started < self._next_save_time:
            return
        try:
            self._is_storable = save_progress(self._folder, self._settings, steps, policy)
        except Exception as error:
            note = f"A reported policy could not be saved ({error!r}), and training goes on."
            warnings.warn(note, AoIWarning, stacklevel=1)
        # A user's policy is saved as a table over all states, which may be slow to make. So saving
        # gets about a twentieth of the time at most.
        finished = time.monotonic()
        self._next_save_time = finished + max(_SECONDS_BETWEEN_SAVES, 20 * (finished - started))


def _save_figure(path: Path, run: Run) -> None:
    # These imports load Matplotlib.
    from aoi_gym.report.figures import save
    from aoi_gym.report.run import run_figure

    settings = run.settings
    problem = settings.scorer.name if settings.objective else settings.view.name
    title = f"{settings.agent}, seed {settings.seed}: {problem}"
    shown = cost_terms(settings.scorer).shown
    curve: list[tuple[int, Any]] = [
        (point.steps, shown(point.cost) if run.result.penalised_gap is None else point.gap)
        for point in run.curve
    ]
    figure = run_figure(title, curve, run.policy, run.result, run._occupancy, settings.scorer)
    save(figure, path)
