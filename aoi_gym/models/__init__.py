"""Further problems, each with an exact optimum. ``TwoWay`` is the paper's, written to be read."""

from aoi_gym.mdp.definition.model import EpisodicModel
from aoi_gym.models.access_control import AccessControl
from aoi_gym.models.base import AgeModel
from aoi_gym.models.estimation import Estimation
from aoi_gym.models.fading import Fading
from aoi_gym.models.gambler import Gambler
from aoi_gym.models.harvesting import Harvesting
from aoi_gym.models.lost_sales import LostSales
from aoi_gym.models.mismatch import Mismatch
from aoi_gym.models.replacing import Replacing
from aoi_gym.models.river_swim import RiverSwim
from aoi_gym.models.scheduling import Scheduling
from aoi_gym.models.three_state_arm import ThreeStateArm
from aoi_gym.models.timeout import Timeout
from aoi_gym.models.two_way import TwoWay

__all__ = [
    "AccessControl",
    "AgeModel",
    "Estimation",
    "Fading",
    "Gambler",
    "Harvesting",
    "LostSales",
    "Mismatch",
    "Replacing",
    "RiverSwim",
    "Scheduling",
    "ThreeStateArm",
    "Timeout",
    "TwoWay",
]

# The names that ``--model`` takes. Each but ``TwoWay`` also gets the env ID ``AoI/<name>-v0``.
BUILT_IN = [name for name in __all__ if name != "AgeModel"]
# Those that have a long-run average, which the lab and the timings are about.
NEVER_ENDING = [name for name in BUILT_IN if not issubclass(globals()[name], EpisodicModel)]
