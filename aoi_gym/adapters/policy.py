"""``as_policy``: whatever a user may pass to ``evaluate``, as a function of observations."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from aoi_gym.adapters.sb3_model import policy_of_model
from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.mdp.checked_policy import has_memory, takes_masks
from aoi_gym.solution import Policy, Solution
from aoi_gym.views.base import View

_WHAT_TO_PASS = (
    "give a function from observations, shape (n, d), to probabilities, shape (n,) or "
    "(n, actions), a Stable-Baselines3 model, or a torch module with one output for each action."
)
_ADVICE_BY_LIBRARY = {
    "tianshou": "With Tianshou, give lambda obs, action_masks: "
    'policy(Batch(obs={"obs": obs, "mask": action_masks}, info={})).act.',
    "torchrl": "With TorchRL, that is the plain network inside the actor.",
    "tensordict": "With TorchRL, that is the plain network inside the actor.",
}


def as_policy(view: View, policy: Any) -> Policy:
    """A function is returned as it is. A Stable-Baselines3 model or a torch module acts greedily.

    Raises:
        InputError: The policy is none of those, or does not fit the problem.
    """
    # Our own learned policies have predict too, but no observation space.
    if hasattr(policy, "predict") and hasattr(policy, "observation_space"):
        return policy_of_model(view, policy)
    if isinstance(policy, Solution):
        raise InputError("policy is a Solution: give its attribute .policy.")
    if view.labels and isinstance(policy, np.ndarray):
        raise InputError(
            "policy is an array: give a function, such as lambda states: actions[states] or "
            "lambda states: Q[states].argmax(1)."
        )
    if not callable(policy):
        raise InputError(f"policy is {policy!r:.60}: {_WHAT_TO_PASS}")
    # A module cannot exist unless torch is loaded, and loading it takes seconds.
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(policy, torch.nn.Module):
        return _policy_of_module(view, policy)
    return policy


def _policy_of_module(view: View, module: Any) -> Policy:
    """The module is tried on three start states, so that an unusable one is refused at once."""
    start = view.batch(np.zeros(3, np.uint64))
    observations = start.observations()[:, 0] if view.labels else start.observations()
    masks = start.masks()
    gives_priorities = view.channels > 1
    if _is_plain_policy(module, observations, masks, masks.shape[: 1 + gives_priorities]):
        return module

    policy = _GreedyModule(module, gives_priorities=gives_priorities)
    if has_memory(module):
        policy.reset = module.reset  # type: ignore[attr-defined]
        module.reset(len(masks))
    try:
        policy(observations, masks)
    except InputError:
        raise
    except Exception as error:
        fault = f"fails on a tensor of shape {observations.shape} ({error!r:.160})"
        raise _unusable(module, fault) from error
    return policy


def _is_plain_policy(
    module: Any, observations: Floats, masks: Bools, shape: tuple[int, ...]
) -> bool:
    """Whether the module takes NumPy arrays and returns actions, as a function would."""
    if has_memory(module):
        module.reset(len(masks))
    keywords = {"action_masks": masks} if takes_masks(module.forward) else {}
    try:
        with _inference_mode(module):
            return np.shape(module(observations.copy(), **keywords)) == shape
    except Exception:
        # Most modules take only tensors.
        return False


class _GreedyModule:
    """Takes the allowed action with the highest output: a value, a logit or a probability.

    On a fleet with several channels, the outputs are the members' priorities.
    """

    def __init__(self, module: Any, *, gives_priorities: bool) -> None:
        self.module = module
        self._gives_priorities = gives_priorities
        self._takes_masks = takes_masks(module.forward)

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        outputs = self._outputs(observations, action_masks)
        if outputs.shape == (len(observations),):
            return outputs
        masks = np.ones(outputs.shape, bool) if action_masks is None else action_masks
        if outputs.shape != masks.shape:
            raise _unusable(self.module, f"returns shape {outputs.shape}, and not {masks.shape}")
        outputs = np.where(masks, outputs, -np.inf)
        has_nan = np.isnan(outputs).any(axis=1)
        if has_nan.any():
            raise InputError(
                f"The module returned NaN at {observations[has_nan.argmax()].tolist()}: its "
                "training has diverged, so train it again."
            )
        return outputs if self._gives_priorities else outputs.argmax(axis=1)

    def _outputs(self, observations: Floats, action_masks: Bools | None) -> Floats:
        """Call the module on its own device, and in the precision of its weights."""
        import torch

        weights = (weight for weight in self.module.parameters() if weight.is_floating_point())
        first_weight = next(weights, torch.zeros(0))
        inputs = torch.tensor(observations, device=first_weight.device)
        # The numbers of states stay integers, as an embedding takes them.
        inputs = inputs if observations.ndim == 1 else inputs.to(first_weight)
        keywords = {}
        if self._takes_masks and action_masks is not None:
            keywords["action_masks"] = torch.tensor(action_masks, device=first_weight.device)
        with _inference_mode(self.module):
            outputs = self.module(inputs, **keywords)
        if not isinstance(outputs, torch.Tensor):
            raise _unusable(self.module, f"returns a {type(outputs).__name__}")
        return outputs.detach().cpu().double().numpy()


@contextmanager
def _inference_mode(module: Any) -> Iterator[None]:
    """No dropout and no change to running statistics. Each part then gets its own mode back."""
    import torch

    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for part, was_training in modes:
            part.training = was_training


def _unusable(module: Any, fault: str) -> InputError:
    """The error for a module, with advice for the library that it comes from."""
    message = f"The {type(module).__name__} {fault}: {_WHAT_TO_PASS}"
    for cls in type(module).__mro__:
        library = cls.__module__.partition(".")[0]
        if library in _ADVICE_BY_LIBRARY:
            return InputError(f"{message} {_ADVICE_BY_LIBRARY[library]}")
    return InputError(message)
