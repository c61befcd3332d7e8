"""The built-in agents, and a user's own by ``module:function``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from aoi_gym.errors import InputError, require_extra
from aoi_gym.loading import load_named, target_of

if TYPE_CHECKING:
    from aoi_gym.learn.task import Agent


@dataclass(frozen=True)
class AgentSpec:
    """Where an agent's function is, and its default budget in env steps.

    ``revision`` goes up whenever a built-in agent's learning changes, so that a benchmark never
    mixes its old results with new ones. On a slow link, ``train``'s default budget grows to
    ``sojourn_times`` times the mean slots from one choice to the next. ``knows_form`` labels an
    agent that is told the problem's form.
    """

    target: str
    steps: int
    revision: int = 1
    needs_torch: bool = False
    sojourn_times: int = 0
    knows_form: bool = False


BUILT_IN = {
    "ppo": AgentSpec(
        "aoi_gym.learn.agents.ppo:train", 5_000_000, 5, needs_torch=True, sojourn_times=400_000
    ),
    "dqn": AgentSpec(
        "aoi_gym.learn.agents.dqn:train", 3_000_000, 4, needs_torch=True, sojourn_times=200_000
    ),
    "tabular": AgentSpec("aoi_gym.learn.agents.tabular:train", 10_000_000, 4),
    "plug-in": AgentSpec("aoi_gym.learn.agents.plug_in:train", 1_000_000, knows_form=True),
    "stock": AgentSpec("aoi_gym.learn.agents.ppo:train_stock", 33_000, 2, needs_torch=True),
}
_USERS_STEPS = 1_000_000


def agent_spec(agent: str | Agent) -> AgentSpec:
    if callable(agent):
        return AgentSpec(name_of(agent), _USERS_STEPS)
    if agent in BUILT_IN:
        return BUILT_IN[agent]
    if isinstance(agent, str) and all(agent.rpartition(":")):
        return AgentSpec(agent, _USERS_STEPS)
    raise InputError(f"agent is {agent!r}: give {', '.join(BUILT_IN)}, or module:function.")


def name_of(agent: str | Agent) -> str:
    return agent if isinstance(agent, str) else target_of(agent)


def check_installed(agent: str | Agent) -> None:
    if agent_spec(agent).needs_torch:
        require_extra("train", f"The agent {agent}", "torch", "stable_baselines3", "sb3_contrib")


def load_agent(agent: str | Agent) -> Agent:
    """Import an agent. Its module may be on the path, in the current folder, or a ``.py`` file."""
    if callable(agent):
        return agent
    check_installed(agent)
    found = load_named(agent_spec(agent).target)
    if not callable(found):
        raise InputError(
            f"The agent {agent!r} is not a function: give one from a task to a policy."
        )
    return found
