"""Other libraries' agents as policies."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.exact.adapters.sb3_model import policy_of_model
from aoi_gym.exact.view import View
from aoi_gym.mdp.checked_policy import has_memory, takes_masks
from aoi_gym.solution import Policy, Solution

_WHAT_TO_PASS = (
    "give a function from observations, shape (n, d), to probabilities, shape (n,) or "
    "(n, actions), a Stable-Baselines3 model, or a torch module with one output for each action."
)
_PARTS = {
    "tianshou": " With Tianshou, give lambda obs, action_masks: "
    'policy(Batch(obs={"obs": obs, "mask": action_masks}, info={})).act.',
    "torchrl": " With TorchRL, that is the plain network inside the actor.",
    "tensordict": " With TorchRL, that is the plain network inside the actor.",
}


def as_policy(view: View, policy: Any) -> Policy:
    """A function as it is. A Stable-Baselines3 model or a torch module acts greedily."""
    if hasattr(policy, "predict") and hasattr(policy, "observation_space"):
        return policy_of_model(view, policy)
    if isinstance(policy, Solution):
        raise InputError("policy is a Solution: give its attribute .policy.")
    if not callable(policy):
        raise InputError(f"policy is {policy!r:.60}: {_WHAT_TO_PASS}")
    # A module cannot exist unless torch is loaded.
    if "torch" in sys.modules and isinstance(policy, sys.modules["torch"].nn.Module):
        return _policy_of_module(view, policy)
    return policy


def _policy_of_module(view: View, module: Any) -> Policy:
    """One call shows what kind of module it is."""
    start = view.batch(np.zeros(3, np.uint64))
    observations, masks = start.observations(), start.masks()
    greedy = _Module(module)
    if has_memory(module):
        greedy.reset = module.reset  # type: ignore[attr-defined]
        module.reset(len(masks))
    with suppress(Exception), _inference(module):
        extra = {"action_masks": masks} if greedy.takes_masks else {}
        if np.shape(module(observations.copy(), **extra)) == (len(masks),):
            return module
    if has_memory(module):
        module.reset(len(masks))
    try:
        greedy(observations, masks)
    except InputError:
        raise
    except Exception as error:
        problem = f"fails on a tensor of shape {observations.shape} ({error!r:.160})"
        raise _unusable(module, problem) from error
    return greedy


class _Module:
    """Takes the allowed action with the highest output: a value, a logit or a probability."""

    def __init__(self, module: Any) -> None:
        self.module, self.takes_masks = module, takes_masks(module.forward)

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        import torch

        weights = (each for each in self.module.parameters() if each.is_floating_point())
        like = next(weights, torch.zeros(0))
        extra = {}
        if self.takes_masks and action_masks is not None:
            extra["action_masks"] = torch.tensor(action_masks, device=like.device)
        with _inference(self.module):
            answer = self.module(torch.tensor(observations).to(like), **extra)
        if not isinstance(answer, torch.Tensor):
            raise _unusable(self.module, f"returns a {type(answer).__name__}")
        outputs = answer.detach().cpu().double().numpy()
        if outputs.shape == (len(observations),):
            return outputs
        masks = np.ones(outputs.shape, bool) if action_masks is None else action_masks
        if outputs.shape != masks.shape:
            raise _unusable(self.module, f"returns shape {outputs.shape}, and not {masks.shape}")
        outputs = np.where(masks, outputs, -np.inf)
        for row in np.flatnonzero(np.isnan(outputs).any(axis=1))[:1]:
            raise InputError(
                f"The module returned NaN at {observations[row].tolist()}: its training has "
                "diverged, so train it again."
            )
        return outputs.argmax(axis=1)


@contextmanager
def _inference(module: Any) -> Iterator[None]:
    """No dropout and no change to running statistics. Each part then gets its own mode back."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        with sys.modules["torch"].no_grad():
            yield
    finally:
        for part, mode in modes:
            part.training = mode


def _unusable(module: Any, problem: str) -> InputError:
    libraries = (kind.__module__.partition(".")[0] for kind in type(module).__mro__)
    part = next((_PARTS[name] for name in libraries if name in _PARTS), "")
    return InputError(f"The {type(module).__name__} {problem}: {_WHAT_TO_PASS}{part}")
