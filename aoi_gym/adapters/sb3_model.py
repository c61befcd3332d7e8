"""A Stable-Baselines3 model as a policy, shown observations in the form that it was trained on."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.adapters.known_wrappers import PASS_A_FUNCTION
from aoi_gym.adapters.sb3_wrappers import Wrapping, wrapping_of
from aoi_gym.adapters.stages import FrameStack, Stage
from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.mdp.checked_policy import takes_masks
from aoi_gym.solution import Policy
from aoi_gym.views.base import View

_RESTORE_WRAPPERS = (
    "give the model an open env with the wrappers that it was trained behind, as in "
    f"load(path, env=VecNormalize.load(statistics, envs)), or {PASS_A_FUNCTION}"
)


def policy_of_model(view: View, model: Any) -> Policy:
    """The model's greedy policy, behind the wrappers of its env.

    It warns if those may not be the wrappers that the model was trained behind.

    Raises:
        InputError: A wrapper cannot be applied, or the model does not fit the problem.
    """
    envs = model.get_env() if hasattr(model, "get_env") else None
    wrapping = Wrapping(model.observation_space) if envs is None else wrapping_of(envs)
    _check_columns(view, wrapping)
    _check_spaces(view, model, wrapping)
    # No wrapper that scales or normalises gives the numbers of states.
    takes_labels = isinstance(wrapping.space, spaces.Discrete) and bool(view.labels)
    wrapping.complete |= takes_labels
    # An untrained model is as good behind one wrapper as behind another.
    if getattr(model, "num_timesteps", None) != 0 and not (takes_labels and not wrapping.stages):
        _check_training(view, model, wrapping)
    for message in wrapping.warnings:
        warnings.warn(message, AoIWarning, stacklevel=5)

    is_recurrent = hasattr(getattr(model, "policy", model), "lstm_actor")
    mask_length = view.members if view.channels > 1 else len(view.actions)
    if is_recurrent or any(isinstance(stage, FrameStack) for stage in wrapping.stages):
        return _GreedyModelWithMemory(model, wrapping.stages, mask_length)
    return _GreedyModel(model, wrapping.stages, mask_length)


class _GreedyModel:
    """Passes observations through the stages, and then to ``predict``."""

    def __init__(self, model: Any, stages: list[Stage], num_actions: int) -> None:
        self.model = model
        self._stages = stages
        self._num_actions = num_actions
        self._takes_masks = takes_masks(model.predict)

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        if action_masks is None:
            action_masks = np.ones((len(observations), self._num_actions), bool)
        for stage in self._stages:
            observations = stage(observations, action_masks)
        keywords = {"action_masks": action_masks} if self._takes_masks else {}
        return self._predict(observations, len(action_masks), keywords)

    def _predict(self, observations: Any, runs: int, keywords: dict[str, Any]) -> Floats:
        actions, _ = self.model.predict(observations, deterministic=True, **keywords)
        return actions


class _GreedyModelWithMemory(_GreedyModel):
    """For a recurrent model, or one behind a frame stack."""

    _hidden_state: Any = None

    def reset(self, runs: int) -> None:
        self._hidden_state = None
        for stage in self._stages:
            if isinstance(stage, FrameStack):
                stage.reset()

    def _predict(self, observations: Any, runs: int, keywords: dict[str, Any]) -> Floats:
        actions, self._hidden_state = self.model.predict(
            observations,
            state=self._hidden_state,
            episode_start=np.full(runs, self._hidden_state is None),
            deterministic=True,
            **keywords,
        )
        return actions


def _check_columns(view: View, wrapping: Wrapping) -> None:
    columns = wrapping.columns
    if type(wrapping.problem) is type(view.problem):
        columns = view.of_another(wrapping.problem).columns
    if columns is not None and columns != view.columns:
        raise InputError(
            f"The policy observes ({', '.join(columns)}), and this problem shows "
            f"({', '.join(view.columns)}): evaluate it on a problem like its own. For a System, "
            "keep K, the information, and which links are geometric."
        )


def _check_spaces(view: View, model: Any, wrapping: Wrapping) -> None:
    space = wrapping.space
    shape = (len(view.columns),)
    if view.labels:
        if space is not None and space != spaces.Discrete(view.labels):
            raise InputError(
                f"The model takes observations from {space!r:.60}, and this problem's are from "
                f"Discrete({view.labels}): evaluate it on a problem like its own, or "
                f"{_RESTORE_WRAPPERS}"
            )
    elif space is not None and space.shape != shape:
        described = f"of shape {space.shape}" if space.shape else f"from {space!r:.60}"
        fix = "evaluate it on a problem like its own." if wrapping.complete else _RESTORE_WRAPPERS
        raise InputError(
            f"The model takes observations {described}, and this problem's have shape {shape}: "
            f"{fix}"
        )
    actions = getattr(model, "action_space", None)
    if view.channels > 1 and actions is not None and actions.shape != (view.members,):
        raise InputError(
            f"The model's actions are from {actions!r:.60}, and this fleet's are a number for each "
            f"of its {view.members:,} members: evaluate it on a problem like its own."
        )
    if isinstance(actions, spaces.Discrete) and actions.n != len(view.actions):
        raise InputError(
            f"The model has {actions.n} actions, and this problem has {len(view.actions)}: "
            f"evaluate it on a problem like its own, or {PASS_A_FUNCTION}"
        )


def _check_training(view: View, model: Any, wrapping: Wrapping) -> None:
    """Refuse a model that was plainly trained behind other wrappers, and warn if it may have been.

    A model's file holds no wrappers, and ``load`` and ``set_env`` accept any env of the same space.
    """
    if not _has_learned(model):
        _refuse_new_normalisers(wrapping)
    if not wrapping.complete:
        _refuse_if_scaled(view, wrapping.space)
        reason = "The model has no env, or one that is closed or not ours"
    elif model.get_vec_normalize_env() is not None:
        reason = _mismatch_of_steps(model)
    elif not _learned_on_its_env(model, wrapping):
        reason = (
            "The model was loaded or given a new env, and nothing shows whether it was trained "
            "behind VecNormalize or the like"
        )
    else:
        reason = ""
    if reason:
        wrapping.warnings.append(
            f"{reason}. If it was trained on other observations than it is now shown, its figures "
            f"are wrong: {_RESTORE_WRAPPERS}"
        )


def _refuse_if_scaled(view: View, space: Any) -> None:
    if isinstance(space, spaces.Box) and (space.high == 1).all():
        _, highest = view.bounds()
        if highest.max() > 1:
            raise InputError(
                "The model takes observations of at most 1, as from ScaledObservation, and this "
                f"problem's are larger: {_RESTORE_WRAPPERS}"
            )


def _refuse_new_normalisers(wrapping: Wrapping) -> None:
    for name, statistics in wrapping.normalisers:
        if not statistics.mean.any() and (statistics.var == 1).all():
            raise InputError(
                f"The model's {name} is new, without the statistics of its training: "
                f"{_RESTORE_WRAPPERS}"
            )


def _mismatch_of_steps(model: Any) -> str:
    """The ``VecNormalize`` that a model was trained behind has seen as many steps as the model."""
    normaliser = model.get_vec_normalize_env()
    statistics = normaliser.obs_rms if normaliser.norm_obs else normaliser.ret_rms
    if isinstance(statistics, dict):
        statistics = next(iter(statistics.values()))
    too_few = statistics.count < model.num_timesteps / 2
    # Each call of learn restarts the model's count, and not the normaliser's.
    too_many = statistics.count > 2 * model.num_timesteps and not _has_learned(model)
    if too_few or too_many:
        return (
            f"The model trained for {model.num_timesteps:,} steps, and its VecNormalize has seen "
            f"{statistics.count:,.0f}"
        )
    return ""


def _has_learned(model: Any) -> bool:
    """Whether ``learn`` has run in this process. It makes the logger, which no file holds."""
    return hasattr(model, "logger")


def _learned_on_its_env(model: Any, wrapping: Wrapping) -> bool:
    """False after ``load``, and after ``set_env`` as far as that shows."""
    has_been_reset = any(model.get_env().unwrapped.reset_infos)
    if not (_has_learned(model) and has_been_reset):
        return False
    if wrapping.stages or not hasattr(model, "rollout_buffer"):
        return True
    # Normalised observations fall below the env's own space.
    return bool((model.rollout_buffer.observations >= wrapping.space.low).all())
