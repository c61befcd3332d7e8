"""What the envs share: the problem that they hold, and the checks of their input."""

import warnings
from operator import attrgetter
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from aoi_gym.arrays import Ints
from aoi_gym.envs.spec import storable_spec
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.fleet.priorities import checked_priorities
from aoi_gym.mdp.playing.batch import StepCallback
from aoi_gym.views.base import View

MAX_ENVS = 2**22
# That of every registered env but AoI/Episodic-v0.
USUAL_TIME_LIMIT = 1000


class CountsSteps(Protocol):
    """A task's step counter, as an env sees it."""

    horizon: int | None
    limited: tuple[str, ...]

    def callback_for(self, view: View) -> StepCallback:
        """What an env of this problem calls at each step."""


def problem_attribute(name: str) -> Any:
    """An env's read-only attribute for its problem, which the env keeps as ``_problem``."""

    def refuse_another(env: Any, problem: Any) -> None:
        # A user's subclass may store the problem that it has passed on.
        if vars(env).setdefault("_problem", problem) != problem:
            raise InputError(
                f"An env's {name} cannot be changed, as its spaces and tables were built for it: "
                f"make a new env for {problem!r:.80}."
            )

    doc = "The problem that the env plays. To play another, make a new env."
    return property(attrgetter("_problem"), refuse_another, doc=doc)


class ProblemHolder:
    """The part of a single or a vector env that holds its problem.

    Attributes:
        system: The problem, whether it is a ``System`` or a ``Model``.
        view: Its view, made once. Deep copies of the env share it.
        on_step: Called before each step, if it is set.
        time_limit: The most steps in an episode of a model that ends: its task's horizon, or else
            its own limit.

    A task passes its counter as the env's argument ``_step_counter``. So it is in the env's spec,
    and an env made from that spec is counted too.
    """

    system = problem_attribute("system")
    _spec: EnvSpec | None = None

    def __init__(self, view: View, step_counter: CountsSteps | None) -> None:
        self.view = view
        self._problem = view.problem
        self.on_step = step_counter.callback_for(view) if step_counter else None
        # The quantities whose usage goes into the info.
        self._limited = step_counter.limited if step_counter else ()
        self._is_timed = bool(step_counter and step_counter.horizon)
        self.time_limit = step_counter.horizon if step_counter and view.ends else view.time_limit

    def _announce(self, observations: Any, actions: Ints, elapsed: Any) -> None:
        """Tell ``on_step``, which is set, of some actions and the steps that came before them."""
        clock = [elapsed] if self._is_timed else []
        self.on_step(observations, actions, len(actions), *clock)  # type: ignore[misc]

    @property
    def spec(self) -> EnvSpec | None:
        """What ``gym.make`` needs to make this env again."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = None if spec is None else storable_spec(spec, self.system)
        if spec and spec.id == "AoI/Model-v0" and (self.time_limit or 0) > USUAL_TIME_LIMIT:
            warnings.warn(
                f"AoI/Model-v0 truncates after {USUAL_TIME_LIMIT:,} steps by default, before the "
                f"model's time limit of {self.time_limit:,}: use AoI/Episodic-v0.",
                AoIWarning,
                stacklevel=3,
            )


def most_envs(view: View) -> int:
    """How many copies a vector env may have. Each member of a fleet counts as one."""
    return MAX_ENVS // view.members


def observation_space_of(view: View) -> spaces.Space[Any]:
    if view.labels:
        return spaces.Discrete(view.labels)
    low, high = view.bounds()
    return spaces.Box(low, high, dtype=np.float32)


def action_space_of(view: View) -> spaces.Space[Any]:
    if view.channels > 1:
        # Algorithms for continuous actions expect these bounds. The envs take any numbers.
        return spaces.Box(-1, 1, (view.members,), np.float32)
    return spaces.Discrete(len(view.actions))


def checked_render_mode(mode: str | None, modes: list[str]) -> str | None:
    if mode is not None and mode not in modes:
        raise InputError(f"render_mode is {mode!r}: give None or one of {modes}.")
    return mode


def chosen_starts(view: View, options: Any, num_envs: int) -> list[tuple[int | slice, Any]]:
    """The copies for which ``options["state"]`` gives a start, and that start, for ``Batch.put``.

    ``options`` may be a list, with an entry for each copy.
    """
    options_by_copies: list[tuple[int | slice, Any]]
    if not isinstance(options, list | tuple):
        options_by_copies = [(slice(None), options)]
    elif len(options) == num_envs:
        options_by_copies = list(enumerate(options))
    else:
        raise InputError(f"options has {len(options)} entries: give {num_envs}.")

    return [
        (copies, _start_state(view, own_options))
        for copies, own_options in options_by_copies
        if own_options
    ]


def _start_state(view: View, options: dict[str, Any]) -> Any:
    if list(options) != ["state"]:
        raise InputError(f"options has the keys {list(options)}: the only one is 'state'.")
    return view.start_of(options["state"])


def checked_actions(view: View, actions: Any, num_envs: int) -> Any:
    """One action for each copy: an integer, or with several channels a row of numbers."""
    if view.channels > 1:
        return checked_priorities(actions, (num_envs, view.members), "The actions have")
    actions = np.asarray(actions)
    if actions.shape != (num_envs,):
        raise InputError(
            f"The actions have shape {actions.shape}: give one for each env, shape ({num_envs},)."
        )
    num_actions = len(view.actions)
    if not _are_integers_below(actions, num_actions):
        # Whole floats, which a deterministic policy returns, are actions too.
        invalid = actions[~np.isin(actions, range(num_actions))].tolist()
        if invalid:
            raise invalid_action_error(view, invalid[0])
    return actions.astype(np.int64, copy=False)


def _are_integers_below(actions: np.ndarray, limit: int) -> bool:
    if actions.dtype.kind not in "biu":
        return False
    # The OR of all is negative if any is, and no less than the largest, so one pass often does.
    all_bits = int(np.bitwise_or.reduce(actions))
    return all_bits >= 0 and (all_bits < limit or actions.max() < limit)


def invalid_action_error(view: View, action: Any) -> InputError:
    *others, last = (f"{number} ({name})" for number, name in enumerate(view.actions))
    if len(others) > 10:
        others[2:] = ["…"]
    valid = f"{', '.join(others)} or {last}" if others else last
    return InputError(f"The action is {action!r:.60}: give {valid}.")


def masked_action_error(view: View, action: int) -> InputError:
    return InputError(
        f"The action {action} ({view.actions[action]}) is masked here: check action_masks() first, "
        "or use strict=False to take the first allowed action."
    )
