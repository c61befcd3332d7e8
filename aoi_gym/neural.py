"""What the built-in neural agents are made with. Needs the extra ``train``."""

from aoi_gym.errors import require_extra

require_extra("train", "aoi_gym.neural", "stable_baselines3")

from aoi_gym.learn.agents.neural import CentredVecEnv, spend_budget  # noqa: E402

__all__ = ["CentredVecEnv", "spend_budget"]
