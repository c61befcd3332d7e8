"""Which wrappers ``evaluate`` knows, and so can apply without stepping the env.

A wrapper is judged by its class. It counts as the nearest known class that it inherits from,
unless it overrides one of that class's methods that shape observations or actions.
"""

import gymnasium as gym

from aoi_gym.errors import InputError

PASS_A_FUNCTION = (
    "pass a function that applies the wrappers and calls predict with deterministic=True."
)

_HARMLESS_METHODS = {"close", "render", "reward", "normalize_reward"}


def known_classes() -> set[type]:
    """The known classes of other libraries. Our own wrappers are known too."""
    from stable_baselines3.common import monitor, vec_env

    leave_observations_alone = {
        gym.Wrapper,
        gym.RewardWrapper,
        gym.wrappers.Autoreset,
        gym.wrappers.HumanRendering,
        gym.wrappers.NormalizeReward,
        gym.wrappers.OrderEnforcing,
        gym.wrappers.PassiveEnvChecker,
        gym.wrappers.RecordEpisodeStatistics,
        gym.wrappers.RecordVideo,
        gym.wrappers.RenderCollection,
        gym.wrappers.TimeLimit,
        monitor.Monitor,
        vec_env.DummyVecEnv,
        vec_env.SubprocVecEnv,
        vec_env.VecCheckNan,
        vec_env.VecEnvWrapper,
        vec_env.VecMonitor,
        vec_env.VecVideoRecorder,
    }
    change_observations = {
        gym.ObservationWrapper,
        gym.wrappers.FrameStackObservation,
        gym.wrappers.NormalizeObservation,
        vec_env.VecExtractDictObs,
        vec_env.VecFrameStack,
        vec_env.VecNormalize,
    }
    return leave_observations_alone | change_observations


def known_base(wrapper_class: type) -> type:
    """The known class that a wrapper acts as. Raises ``InputError`` if there is none."""
    if issubclass(wrapper_class, gym.wrappers.AddRenderObservation):
        raise refusal(wrapper_class.__name__, "shows the env's picture")
    known = known_classes()
    for base in wrapper_class.__mro__:
        # Our observation wrappers follow the same rule as anyone's.
        if base in known or (is_ours(base) and not issubclass(base, gym.ObservationWrapper)):
            break
    overridden = _overridden_methods(wrapper_class, base)
    if base is gym.ObservationWrapper:
        overridden.discard("observation")
    if overridden:
        raise refusal(wrapper_class.__name__, f"overrides {' and '.join(sorted(overridden))}")
    return base


def is_ours(cls: type) -> bool:
    """Whether aoi-gym defines this class. Its envs are a layer above, and cannot be imported."""
    return cls.__module__.startswith("aoi_gym.")


def acts_as_our_env(env_class: type) -> bool:
    """Whether this is the class of one of our envs, or a subclass that changes no behaviour."""
    for base in env_class.__mro__:
        if is_ours(base):
            return not _overridden_methods(env_class, base)
    return False


def refusal(name: str, reason: str) -> InputError:
    """The error for the wrapper of this name."""
    return InputError(
        f"The model's wrapper {name} {reason}, so it cannot be applied: {PASS_A_FUNCTION}"
    )


def _overridden_methods(cls: type, base: type) -> set[str]:
    defined: set[str] = set()
    for parent in set(cls.__mro__) - set(base.__mro__):
        defined.update(name for name in vars(parent) if not name.startswith("__"))
    return {name for name in defined - _HARMLESS_METHODS if callable(getattr(base, name, None))}
