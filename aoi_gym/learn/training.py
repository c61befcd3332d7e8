"""Training one agent on one system, while the exact solver watches."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.errors import check_whole
from aoi_gym.exact.evaluation import Evaluation, measure
from aoi_gym.exact.problems import batch_of
from aoi_gym.learn.agents import Recipe, load_agent, name_of, recipe_for
from aoi_gym.learn.task import Agent, Task
from aoi_gym.mdp.batch import stream_keys
from aoi_gym.mdp.calling import as_policy
from aoi_gym.solution import Policy
from aoi_gym.two_way.cap import sufficient_cap
from aoi_gym.two_way.occupancy import Occupancy
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System, check_system

_CURVE_POINTS = 20


@dataclass(frozen=True)
class Settings:
    """All that decides a run's result. ``steps`` is the budget in env steps."""

    system: System
    agent: str
    seed: int
    steps: int


class Point(NamedTuple):
    """One point of a learning curve."""

    steps: int
    average_cost: float
    average_age: float
    gap: float
    score: float | None


@dataclass(frozen=True)
class Run:
    """A trained agent.

    Attributes:
        settings: The system, with its cap, and the agent, seed and budget.
        policy: What the agent learned.
        result: Its evaluation.
        curve: Evaluations during training, and the final one.
        seconds: Time spent training, without the evaluations and the pricing of regret.
        interrupted: Whether Ctrl-C cut the training short.
        steps_used: The slots that the task's envs played, counted by the task.
        learning_regret: The sum of exact regret over every action taken in training. None where
            the problem has no exact regret.
    """

    settings: Settings
    policy: Policy = field(repr=False)
    result: Evaluation
    curve: tuple[Point, ...] = field(repr=False)
    seconds: float
    interrupted: bool
    steps_used: int
    learning_regret: float | None
    _occupancy: Occupancy = field(repr=False, compare=False)

    @property
    def over_budget(self) -> bool:
        """Whether the agent overspent by more than 1%."""
        return 100 * self.steps_used > 101 * self.settings.steps


# Told the steps so far, and a new point of the curve if there is one.
Listener = Callable[[int, Point | None], None]


def with_cap(system: System) -> System:
    """The system that an agent trains on, which always has a cap."""
    return system if system.age_cap else replace(system, age_cap=sufficient_cap(system))


def settle(system: System, agent: str | Agent, seed: int, steps: int | None) -> Settings:
    """Check the settings and fill in the defaults, before any time is spent."""
    check_system(system)
    seed = check_whole("seed", seed, 0, 2**32 - 1)
    recipe = recipe_for(agent)
    steps = None if steps is None else check_whole("steps", steps, 1)
    system = with_cap(system)
    optimum_of(system)
    return Settings(system, name_of(agent), seed, steps or _default_steps(system, recipe))


def _default_steps(system: System, recipe: Recipe) -> int:
    """A round budget, from how long an agent that always takes its last action waits to choose."""
    if not recipe.spells:
        return recipe.steps
    batch = batch_of(system, stream_keys(np.random.default_rng(0), 256))
    last = np.full(256, batch.masks().shape[1] - 1)
    spell = np.mean([batch.step_to_choice(last, 10_000)[3] for _ in range(40)][8:])
    return max(recipe.steps, int(float(f"{recipe.spells * spell:.1e}")))


def run_agent(
    settings: Settings,
    agent: Agent | None = None,
    *,
    curve_points: int = _CURVE_POINTS,
    listener: Listener | None = None,
    keep_on_interrupt: bool = False,
) -> Run:
    """Train, and evaluate the policy that the agent returns. The curve never chooses it."""
    learner = agent or load_agent(settings.agent)
    watch = _Watch(settings, curve_points, listener)
    task = Task(settings.system, settings.steps, settings.seed, watch.see)
    started, interrupted = time.perf_counter(), False
    try:
        with watch.deferring_ctrl_c(keep_on_interrupt):
            policy, steps = learner(task), settings.steps
    except KeyboardInterrupt:
        if not keep_on_interrupt or watch.latest is None:
            raise
        (steps, policy), interrupted = watch.latest, True
    seconds = time.perf_counter() - started - watch.seconds - task._meter.seconds
    policy = as_policy(settings.system, policy)
    result, occupancy = measure(settings.system, policy)
    last = _point(steps, result)
    if listener:
        listener(steps, last)
    curve = (*(point for point in watch.curve if point.steps < steps), last)
    spent = task.steps_used, task._meter.regret()
    return Run(settings, policy, result, curve, seconds, interrupted, *spent, occupancy)


def _point(steps: int, result: Evaluation) -> Point:
    return Point(steps, result.average_cost, result.average_age, result.gap, result.score)


class _Watch:
    """Takes an agent's reports, and evaluates some of them."""

    def __init__(self, settings: Settings, points: int, listener: Listener | None) -> None:
        self.settings, self.points, self.listener = settings, points, listener
        self.curve: list[Point] = []
        self.latest: tuple[int, Any] | None = None
        self.seconds = 0.0
        self._passed = 0
        self._stop = False

    def see(self, steps: int, policy: Any) -> None:
        steps = check_whole("The steps reported", steps, 0)
        self.latest, point = (steps, policy), None
        if self._stop:
            raise KeyboardInterrupt
        passed = steps * self.points // self.settings.steps
        if self._passed < passed < self.points:
            started, self._passed = time.perf_counter(), passed
            point = _point(steps, measure(self.settings.system, policy, steps=200_000)[0])
            self.curve.append(point)
            self.seconds += time.perf_counter() - started
        if self.listener:
            self.listener(steps, point)

    @contextmanager
    def deferring_ctrl_c(self, wanted: bool) -> Iterator[None]:
        """Hold a first Ctrl-C until the next report, when no update is half made."""

        def hold(*_: Any) -> None:
            if self._stop or self.latest is None:
                raise KeyboardInterrupt
            self._stop = True

        if not wanted or threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.signal(signal.SIGINT, hold)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)
