"""Training one agent on one problem, and measuring it against the optimum. No run is saved here.

``make_settings`` checks what is to be run, and ``run_agent`` runs it and returns a ``Run``.
"""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym.adapters.policy import as_policy
from aoi_gym.errors import check_whole
from aoi_gym.exact.evaluation import Evaluation, measure
from aoi_gym.exact.objectives.base import Objective
from aoi_gym.exact.problems import Problem, ProblemOrEnv, keywords_of, scorer_of, view_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.fleet.definition import with_any_fields
from aoi_gym.learn.agents.registry import AgentSpec, agent_spec, check_applies, load_agent, name_of
from aoi_gym.learn.interrupts import InterruptHandler
from aoi_gym.learn.step_counter import StepCounter
from aoi_gym.learn.task import Agent, Task
from aoi_gym.mdp.lookup import warning_of_missing_observations
from aoi_gym.mdp.playing.batch import stream_keys
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import OptionalFloat, Policy
from aoi_gym.views.base import View

_CURVE_POINTS = 20
# A problem that is past exact evaluation needs a long simulation for each point.
_SIMULATED_CURVE_POINTS = 4
_CURVE_SIMULATION_STEPS = 200_000


@dataclass(frozen=True)
class Settings:
    """All that decides a run's result. ``system`` may be a model, and ``steps`` is the budget.

    An ``objective`` of None is the problem's own.
    """

    system: Problem
    agent: str
    seed: int
    steps: int
    objective: Objective | None = None

    @cached_property
    def view(self) -> View:
        """The view that all parts of the run share. It is not compared, stored or pickled."""
        return view_of(self.system)

    @cached_property
    def scorer(self) -> Scorer:
        """What measures the run's policies. It is shared in the same way."""
        return scorer_of(self.view, self.objective)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


class _PointFields(NamedTuple):
    steps: int
    average_cost: OptionalFloat
    average_age: float | None
    gap: float | None
    score: float | None


class CurvePoint(_PointFields):
    """One point of a learning curve. Its ``cost`` is no field, so that it still unpacks as five."""

    cost: float

    def as_dict(self, cost_key: str) -> dict[str, Any]:
        """The fields, and the cost under this key."""
        return self._asdict() | {cost_key: self.cost}


@dataclass(frozen=True)
class Run:
    """A trained agent, as ``aoi_gym.train`` returns it.

    Attributes:
        settings: What was run: the ``system``, with its age cap, the ``agent``'s name, the
            ``seed``, and the budget in ``steps``.
        policy: What the agent learned.
        result: Its ``Evaluation``.
        curve: Evaluations during training, and the final one. Each has ``steps``, ``cost``,
            ``average_cost``, ``average_age``, ``gap`` and ``score``. Under limits, the last two
            are the penalised ones.
        seconds: Time spent training, without evaluating, saving and computing regret.
        interrupted: Whether Ctrl-C or SIGTERM cut the training short.
        steps_used: The slots that the task's envs played, counted by the task.
        learning_regret: The sum of exact regret over every action taken in training. None where
            that is not known, as for a problem with no exact optimum.
        fallback_share: The share of the policy's choices, in the long run, that its rule for
            unfamiliar states decides. None if it has no ``falls_back``.

    Example:
        >>> import aoi_gym
        >>> def always_send(task):
        ...     return lambda observations: observations[:, 0] > 0
        >>> run = aoi_gym.train(aoi_gym.System(gamma=1, mu=0.1, age_cap=100), always_send)
        >>> run.result.score, run.steps_used, run.over_budget
        (0.0, 0, False)
    """

    settings: Settings
    policy: Policy = field(repr=False)
    result: Evaluation
    curve: tuple[CurvePoint, ...] = field(repr=False)
    seconds: float
    interrupted: bool
    steps_used: int
    learning_regret: float | None
    fallback_share: float | None
    _occupancy: Occupancy = field(repr=False, compare=False)

    @property
    def over_budget(self) -> bool:
        """Whether the agent overspent by more than 1%."""
        return 100 * self.steps_used > 101 * self.settings.steps


class Callback(Protocol):
    """Follows a run, to save it or to show its progress. It cannot change what is learned."""

    def on_policy(self, steps: int, policy: Any) -> None:
        """The agent has reported a policy, or returned its last."""

    def on_curve_point(self, point: CurvePoint) -> None:
        """A policy has been evaluated."""


def make_settings(
    system: ProblemOrEnv | View,
    agent: str | Agent,
    seed: int,
    steps: int | None,
    **keywords: Any,
) -> Settings:
    """Check the settings, and fill in the age cap and the budget, before any time is spent.

    The keywords state the objective.
    """
    view = view_of(system)
    seed = check_whole("seed", seed, 0, 2**32 - 1)
    spec = agent_spec(agent)
    if steps is not None:
        steps = check_whole("steps", steps, 1)
    view = with_cap(view, keywords)
    scorer = scorer_of(view, **keywords)
    objective = scorer.objective if keywords_of(scorer) else None
    settings = Settings(
        view.problem, name_of(agent), seed, steps or _default_steps(view, spec), objective
    )
    # This fills the cached property, as the view may have enumerated and solved the problem.
    object.__setattr__(settings, "view", view)
    return settings


def with_cap(view: View, keywords: dict[str, Any]) -> View:
    """A system with no age cap gets one. Limits make the waits longer, and so the cap higher."""
    capped = view.with_cap()
    if capped is view.problem:
        return view
    if keywords.get("limits") and (best := scorer_of(view, **keywords).solution()):
        longest_wait = max(
            (age for age in best.thresholds.values() if isinstance(age, int)), default=0
        )
        capped = with_any_fields(capped, age_cap=capped.age_cap + longest_wait)
    return view_of(capped)


def _default_steps(view: View, spec: AgentSpec) -> int:
    """The agent's own default, or a larger round number if its choices are far apart."""
    if not spec.least_choices or view.ends or view.channels > 1:
        return spec.steps
    steps = spec.least_choices * _mean_sojourn_time(view)
    two_digits = int(float(f"{steps:.1e}"))
    return max(spec.steps, two_digits)


def _mean_sojourn_time(view: View) -> float:
    """The mean slots from one choice to the next, if the last action is always taken."""
    num_envs = 256
    warm_up_steps = 8
    batch = view.batch(stream_keys(np.random.default_rng(0), num_envs))
    last_action = np.full(num_envs, len(view.actions) - 1)
    sojourn_times = []
    for _ in range(40):
        *_, slots = batch.step_to_choice(last_action, 10_000)
        sojourn_times.append(slots)
    return float(np.mean(sojourn_times[warm_up_steps:]))


def run_agent(
    settings: Settings,
    agent: Agent | None = None,
    *,
    curve_points: int = _CURVE_POINTS,
    callbacks: Sequence[Callback] = (),
    interrupts: InterruptHandler | None = None,
) -> Run:
    """Train, and evaluate the policy that the agent returns. The curve never chooses it.

    Args:
        settings: From ``make_settings``.
        agent: The agent's function. By default it is loaded by its name in the settings.
        curve_points: The most points of the learning curve, the final one included.
        callbacks: Each is told of every policy and every point.
        interrupts: With a handler, an interrupted run ends with the policy that was reported last.
            Without one, ``KeyboardInterrupt`` is raised as usual.
    """
    agent = agent or load_agent(settings.agent)
    view, scorer = settings.view, settings.scorer
    check_applies(settings.agent, scorer)
    # This solves the problem before the clock starts.
    if scorer.solution() is None or scorer.evaluator.is_always_simulated:
        curve_points = min(curve_points, _SIMULATED_CURVE_POINTS)
    reports = _Reports(settings, curve_points, callbacks, interrupts)

    with closing(StepCounter(scorer)) as counter:
        task = Task(view, settings.steps, settings.seed, reports.receive, _step_counter=counter)
        started = time.perf_counter()
        steps, policy, interrupted = _call_agent(agent, task, reports, interrupts)
        seconds = time.perf_counter() - started - reports.seconds - counter.seconds

        policy = as_policy(view, policy)
        for callback in callbacks:
            callback.on_policy(steps, policy)
        with warning_of_missing_observations():
            result, performance = measure(scorer, policy)
        # These come last, since a policy that looks ahead steps an env as it is evaluated.
        steps_used = counter.slots
        learning_regret = counter.regret()

    last_point = _curve_point(steps, result)
    for callback in callbacks:
        callback.on_curve_point(last_point)
    earlier_points = [point for point in reports.curve if point.steps < steps]
    return Run(
        settings=settings,
        policy=policy,
        result=result,
        curve=(*earlier_points, last_point),
        seconds=seconds,
        interrupted=interrupted,
        steps_used=steps_used,
        learning_regret=learning_regret,
        fallback_share=_fallback_share(policy, performance.occupancy),
        _occupancy=performance.occupancy,
    )


def _call_agent(
    agent: Agent, task: Task, reports: "_Reports", interrupts: InterruptHandler | None
) -> tuple[int, Any, bool]:
    """The steps that training reached, the policy then, and whether it was interrupted."""
    try:
        policy = agent(task)
        return task.steps, policy, False
    except KeyboardInterrupt:
        if interrupts is None or reports.latest is None:
            raise
        steps, policy = reports.latest
        return steps, policy, True
    finally:
        if interrupts:
            interrupts.on_training_end()


class _Reports:
    """Receives what an agent passes to ``task.report``, and evaluates some of it for the curve.

    Attributes:
        latest: The steps and the policy of the last report.
        curve: The points so far.
        seconds: The time spent here, which is not training time.
    """

    def __init__(
        self,
        settings: Settings,
        curve_points: int,
        callbacks: Sequence[Callback],
        interrupts: InterruptHandler | None,
    ) -> None:
        self.latest: tuple[int, Any] | None = None
        self.curve: list[CurvePoint] = []
        self.seconds = 0.0
        self._settings = settings
        self._curve_points = curve_points
        self._callbacks = callbacks
        self._interrupts = interrupts
        self._last_interval = 0
        self._method = "auto"

    def receive(self, steps: int, policy: Any) -> None:
        started = time.perf_counter()
        steps = check_whole("The steps reported", steps, 0)
        self.latest = steps, policy
        if self._interrupts:
            self._interrupts.on_report()
        # The budget is cut into equal intervals, and each but the first gets a point at its start.
        interval = steps * self._curve_points // self._settings.steps
        if self._last_interval < interval < self._curve_points:
            self._last_interval = interval
            self._add_point(steps, policy)
        for callback in self._callbacks:
            callback.on_policy(steps, policy)
        self.seconds += time.perf_counter() - started

    def _add_point(self, steps: int, policy: Any) -> None:
        scorer = self._settings.scorer
        result, _ = measure(scorer, policy, method=self._method, steps=_CURVE_SIMULATION_STEPS)
        # Finding again that a chain is too large would take longer than the simulation.
        self._method = "auto" if result.exact else "simulate"
        point = _curve_point(steps, result)
        self.curve.append(point)
        for callback in self._callbacks:
            callback.on_curve_point(point)


def _curve_point(steps: int, result: Evaluation) -> CurvePoint:
    gap, score = result.penalised_gap, result.penalised_score
    point = CurvePoint(steps, result.average_cost, result.average_age, gap, score)
    point.cost = result.cost
    return point


def _fallback_share(policy: Any, occupancy: Occupancy) -> float | None:
    if not hasattr(policy, "falls_back"):
        return None
    shares = occupancy.shares
    if not shares.any():
        return 0.0
    return float(shares @ policy.falls_back(occupancy.observations) / shares.sum())
