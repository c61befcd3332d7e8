"""Training one agent on one problem, while the exact solver watches."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.errors import check_whole
from aoi_gym.exact.adapters.policy import as_policy
from aoi_gym.exact.evaluation import Evaluation, measure
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.view import Occupancy, View
from aoi_gym.learn.agents.registry import AgentSpec, agent_spec, load_agent, name_of
from aoi_gym.learn.interrupts import InterruptHandler
from aoi_gym.learn.task import Agent, Task
from aoi_gym.mdp.batch import stream_keys
from aoi_gym.solution import Policy

_CURVE_POINTS = 20


@dataclass(frozen=True)
class Settings:
    """All that decides a run's result. ``steps`` is the budget in env steps."""

    system: Problem
    agent: str
    seed: int
    steps: int

    @cached_property
    def view(self) -> View:
        """The view that all parts of the run share. It is not compared, stored or pickled."""
        return view_of(self.system)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "view"}


class CurvePoint(NamedTuple):
    """One point of a learning curve."""

    steps: int
    average_cost: float
    average_age: float | None
    gap: float | None
    score: float | None


@dataclass(frozen=True)
class Run:
    """A trained agent.

    Attributes:
        settings: The problem, with its cap, and the agent, seed and budget.
        policy: What the agent learned.
        result: Its evaluation.
        curve: Evaluations during training, and the final one.
        seconds: Time spent training, without the evaluations and the pricing of regret.
        interrupted: Whether Ctrl-C or SIGTERM cut the training short.
        steps_used: The slots that the task's envs played, counted by the task.
        learning_regret: The sum of exact regret over every action taken in training. None where
            the problem has no exact regret.
        fallback_share: The share of the policy's choices, in the long run, that its rule for
            unfamiliar states decides. None if it has no ``falls_back``.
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


# Told the steps so far, the policy if that is new, and a new point of the curve if there is one.
Listener = Callable[[int, Any, CurvePoint | None], None]


def make_settings(
    system: Problem | View, agent: str | Agent, seed: int, steps: int | None
) -> Settings:
    """Check the settings and fill in the defaults, before any time is spent."""
    view = view_of(system)
    seed = check_whole("seed", seed, 0, 2**32 - 1)
    recipe = agent_spec(agent)
    steps = None if steps is None else check_whole("steps", steps, 1)
    capped = view.with_cap()
    if capped is not view.problem:
        view = view_of(capped)
    settings = Settings(capped, name_of(agent), seed, steps or _default_steps(view, recipe))
    # The caller's view may have enumerated and solved the problem already.
    object.__setattr__(settings, "view", view)
    return settings


def _default_steps(view: View, recipe: AgentSpec) -> int:
    """A round budget, from how long an agent that always takes its last action waits to choose."""
    if not recipe.sojourn_times:
        return recipe.steps
    batch = view.batch(stream_keys(np.random.default_rng(0), 256))
    last = np.full(256, batch.masks().shape[1] - 1)
    spell = np.mean([batch.step_to_choice(last, 10_000)[3] for _ in range(40)][8:])
    return max(recipe.steps, int(float(f"{recipe.sojourn_times * spell:.1e}")))


def run_agent(
    settings: Settings,
    agent: Agent | None = None,
    *,
    curve_points: int = _CURVE_POINTS,
    listener: Listener | None = None,
    stopper: InterruptHandler | None = None,
) -> Run:
    """Train, and evaluate the policy that the agent returns. The curve never chooses it.

    With a ``stopper``, an interrupted run ends with the policy that was reported last.
    """
    learner = agent or load_agent(settings.agent)
    view = settings.view
    # Solving is not training time. Past the solver, each point takes a long simulation.
    if view.solution() is None:
        curve_points = min(curve_points, 4)
    watch = _Watch(settings, curve_points, listener, stopper or InterruptHandler())
    task = Task(settings.system, settings.steps, settings.seed, watch.see)
    started, interrupted = time.perf_counter(), False
    try:
        policy, steps = learner(task), settings.steps
    except KeyboardInterrupt:
        if stopper is None or watch.latest is None:
            raise
        (steps, policy), interrupted = watch.latest, True
    finally:
        watch.stopper.training_ended()
    seconds = time.perf_counter() - started - watch.seconds - task._counter.seconds
    policy = as_policy(view, policy)
    if listener:
        listener(steps, policy, None)
    result, occupancy = measure(view, policy)
    last = _point(steps, result)
    if listener:
        listener(steps, None, last)
    return Run(
        settings=settings,
        policy=policy,
        result=result,
        curve=(*(point for point in watch.curve if point.steps < steps), last),
        seconds=seconds,
        interrupted=interrupted,
        steps_used=task.steps_used,
        learning_regret=task._counter.regret(),
        fallback_share=_fallback_share(policy, occupancy),
        _occupancy=occupancy,
    )


def _point(steps: int, result: Evaluation) -> CurvePoint:
    return CurvePoint(steps, result.average_cost, result.average_age, result.gap, result.score)


def _fallback_share(policy: Any, occupancy: Occupancy) -> float | None:
    if not hasattr(policy, "falls_back"):
        return None
    shares = occupancy.shares
    if not shares.any():
        return 0.0
    return float(shares @ policy.falls_back(occupancy.observations) / shares.sum())


class _Watch:
    """Takes an agent's reports, and evaluates some of them."""

    def __init__(
        self, settings: Settings, points: int, listener: Listener | None, stopper: InterruptHandler
    ) -> None:
        self.settings, self.points, self.listener = settings, points, listener
        self.stopper = stopper
        self.curve: list[CurvePoint] = []
        self.latest: tuple[int, Any] | None = None
        self.seconds = 0.0
        self._passed, self._method = 0, "auto"

    def see(self, steps: int, policy: Any) -> None:
        started, steps = time.perf_counter(), check_whole("The steps reported", steps, 0)
        self.latest, point = (steps, policy), None
        self.stopper.holding = True
        if self.stopper.asked:
            raise KeyboardInterrupt
        passed = steps * self.points // self.settings.steps
        if self._passed < passed < self.points:
            self._passed = passed
            result, _ = measure(self.settings.view, policy, method=self._method, steps=200_000)
            # Finding again that a chain is too large would take longer than the simulation.
            self._method = "auto" if result.exact else "simulate"
            point = _point(steps, result)
            self.curve.append(point)
        if self.listener:
            self.listener(steps, policy, point)
        self.seconds += time.perf_counter() - started
