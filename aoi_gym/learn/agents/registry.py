"""The built-in agents, and a user's own by ``module:function``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from aoi_gym.errors import InputError, NotApplicableError, require_extra
from aoi_gym.loading import load_named, target_of

if TYPE_CHECKING:
    from aoi_gym.learn.task import Agent
    from aoi_gym.views.base import View


@dataclass(frozen=True)
class AgentSpec:
    """What ``train`` and ``bench`` need to know of an agent.

    Attributes:
        target: Its function, as ``module:name``. It is imported only when it is used.
        steps: The default budget of ``train``, in env steps.
        revision: Goes up whenever its learning changes, so that a benchmark never mixes its old
            results with new ones.
        needs_torch: Whether it needs the extra ``train``, so that a missing one is named.
        least_choices: On a slow link, most slots allow only one action. The default budget then
            grows, to hold about this many slots in which the agent has a choice.
        knows_form: Whether it is told how the problem works, and learns only its numbers. Its
            results are labelled so.
    """

    target: str
    steps: int
    revision: int = 1
    needs_torch: bool = False
    least_choices: int = 0
    knows_form: bool = False


BUILT_IN = {
    "ppo": AgentSpec(
        "aoi_gym.learn.agents.ppo:train",
        steps=4_000_000,
        revision=6,
        needs_torch=True,
        least_choices=400_000,
    ),
    "dqn": AgentSpec(
        "aoi_gym.learn.agents.dqn:train",
        steps=3_000_000,
        revision=5,
        needs_torch=True,
        least_choices=200_000,
    ),
    "tabular": AgentSpec("aoi_gym.learn.agents.tabular:train", steps=10_000_000, revision=5),
    "plug-in": AgentSpec("aoi_gym.learn.agents.plug_in:train", steps=1_000_000, knows_form=True),
    "plain": AgentSpec("aoi_gym.learn.agents.untuned:train_plain", 1_000_000, needs_torch=True),
    "stock": AgentSpec(
        "aoi_gym.learn.agents.untuned:train_stock", steps=33_000, revision=2, needs_torch=True
    ),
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


def check_applies(agent: str, view: View) -> None:
    if agent in BUILT_IN and (view.ends or view.labels):
        raise NotApplicableError(
            f"{agent} is not made for {view.name}: the built-in agents learn problems that never "
            "end, and whose observations are quantities. Give an agent of your own."
        )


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
