"""A Stable-Baselines3 model as a policy, shown observations in the form that it was trained on."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.adapters.sb3_wrappers import OWN_FUNCTION, Stage, Wrapping, wrapping_of
from aoi_gym.exact.view import View
from aoi_gym.mdp.batch import stream_keys
from aoi_gym.mdp.checked_policy import takes_masks
from aoi_gym.solution import Policy
from aoi_gym.two_way.dynamics.observation import layout
from aoi_gym.two_way.system import System

_FIX = (
    "give the model an open env with the wrappers that it was trained behind, as in "
    f"load(path, env=VecNormalize.load(statistics, envs)), or {OWN_FUNCTION}"
)


def policy_of_model(view: View, model: Any) -> Policy:
    envs = model.get_env() if hasattr(model, "get_env") else None
    found = Wrapping(model.observation_space) if envs is None else wrapping_of(envs)
    _check_spaces(view, model, found)
    # Only learn() gives a model a logger, and a new env makes it forget its last observations.
    trained_here = hasattr(model, "_logger") and getattr(model, "_last_obs", None) is not None
    if getattr(model, "num_timesteps", 1) and not (trained_here and found.problem is not None):
        doubt = _check_history(view, model, found)
        if not trained_here and (doubt := _check_statistics(model, found) or doubt):
            warnings.warn(
                f"{doubt}. If it was trained on other observations than it is now shown, its "
                f"figures are wrong: {_FIX}",
                AoIWarning,
                stacklevel=5,
            )
    recurrent = hasattr(getattr(model, "policy", model), "lstm_actor")
    remembers = recurrent or any(hasattr(stage, "reset") for stage in found.stages)
    return (_ModelWithMemory if remembers else _Model)(model, found.stages, len(view.actions))


class _Model:
    def __init__(self, model: Any, stages: list[Stage], actions: int) -> None:
        self.model, self._stages, self._actions = model, stages, actions
        self._maskable = takes_masks(model.predict)

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        everything = np.ones((len(observations), self._actions), bool)
        masks = everything if action_masks is None else action_masks
        for stage in self._stages:
            observations = stage(observations, masks)
        extra = {"action_masks": masks} if self._maskable else {}
        return self._predict(observations, len(masks), extra)

    def _predict(self, seen: Any, runs: int, extra: dict[str, Any]) -> Floats:
        return self.model.predict(seen, deterministic=True, **extra)[0]


class _ModelWithMemory(_Model):
    memory: Any = None

    def reset(self, runs: int) -> None:
        self.memory = None
        for stage in self._stages:
            if hasattr(stage, "reset"):
                stage.reset()

    def _predict(self, seen: Any, runs: int, extra: dict[str, Any]) -> Floats:
        starts = np.full(runs, self.memory is None)
        actions, self.memory = self.model.predict(
            seen, state=self.memory, episode_start=starts, deterministic=True, **extra
        )
        return actions


def _check_spaces(view: View, model: Any, found: Wrapping) -> None:
    space, wanted = found.space, (len(view.columns),)
    if space.shape != wanted:
        shown = f"of shape {space.shape}" if space.shape else f"from {space!r:.60}"
        fix = _FIX if found.problem is None else "evaluate it on a problem like its own."
        raise InputError(
            f"The model takes observations {shown}, and this system's have shape {wanted}: {fix}"
        )
    if isinstance(found.problem, System) and isinstance(view.problem, System):
        old, new = (", ".join(layout(each)) for each in (found.problem, view.problem))
        if old != new:
            raise InputError(
                f"The policy observes ({old}), and this system shows ({new}): "
                "keep K, the information, and which links are geometric."
            )
    actions = getattr(model, "action_space", None)
    if isinstance(actions, spaces.Discrete) and actions.n != len(view.actions):
        raise InputError(
            f"The model has {actions.n} actions, and this problem has {len(view.actions)}: "
            f"evaluate it on a problem like its own, or {OWN_FUNCTION}"
        )


def _check_history(view: View, model: Any, found: Wrapping) -> str:
    """Refuse a model whose first stage plainly took other observations. Returns any doubt."""
    space, seen = found.space, found.seen if found.stages else getattr(model, "_last_obs", None)
    if isinstance(space, spaces.Box) and (space.high == 1).all() and view.bounds()[1].max() > 1:
        raise InputError(
            "The model takes observations of at most 1, as from ScaledObservation, and this "
            f"system's are larger: {_FIX}"
        )
    if seen is not None and seen.shape[1:] == space.shape:
        usual = _usual_observations(view)
        whole = (usual == usual.round()).all()
        odd = seen != seen.round() if whole else np.zeros(seen.shape, bool)
        if isinstance(space, spaces.Box):
            odd |= (seen < space.low) & (usual >= space.low).all(axis=0)
        for row in seen[odd.any(axis=1)][:1]:
            raise InputError(
                f"The model last saw {row.astype(float).round(3).tolist()}, which this system "
                f"never shows, so it was trained behind VecNormalize or the like: {_FIX}"
            )
        if whole or not set(map(tuple, usual)).isdisjoint(map(tuple, seen)):
            return ""
    if getattr(model, "_vec_normalize_env", None) is not None:
        return ""
    if getattr(model, "_last_original_obs", None) is not None:
        # An off-policy model keeps that attribute with VecNormalize or without.
        if hasattr(model, "replay_buffer"):
            return "Nothing shows whether the model was trained behind VecNormalize"
        return "The model was trained behind VecNormalize, and has none now"
    if found.problem is None and seen is None:
        return "The policy has no env, and remembers no observation"
    return ""


def _check_statistics(model: Any, found: Wrapping) -> str:
    """Refuse a normaliser that a loaded model was not trained with. Returns any doubt."""
    doubt = ""
    for name, kept in found.statistics:
        if name == "VecNormalize" and model._last_original_obs is None:
            raise InputError("The model was trained without VecNormalize: take it off its env.")
        if not kept.mean.any() and (kept.var == 1).all():
            raise InputError(
                f"The model's {name} is new, without the statistics of its training: {_FIX}"
            )
        # Gymnasium's normaliser sees one copy's steps, out of an unknown number of copies.
        if kept.count < min(model.num_timesteps / 2, np.inf if name == "VecNormalize" else 100):
            doubt = (
                f"The model trained for {model.num_timesteps:,} steps, and its {name} has seen "
                f"only {kept.count:,.0f}"
            )
    return doubt


def _usual_observations(view: View) -> Floats:
    """What a short run of random actions shows."""
    generator = np.random.default_rng(0)
    batch = view.batch(stream_keys(generator, 64))
    steps = (batch.step(generator.integers(len(view.actions), size=64)) for _ in range(50))
    return np.concatenate([observations.copy() for observations, *_ in steps])
