"""The built-in agents, and a user's own by ``module:function``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from aoi_gym.errors import InputError, NotApplicableError, require_extra
from aoi_gym.loading import load_named, target_of
from aoi_gym.mdp.definition.stored_form import without_addresses

if TYPE_CHECKING:
    from aoi_gym.exact.scorer import Scorer
    from aoi_gym.learn.task import Agent


@dataclass(frozen=True)
class AgentSpec:
    """What ``train`` and ``bench`` need to know of an agent.

    Attributes:
        target: Its function, as ``module:name``. It is imported only when it is used.
        steps: The default budget of ``train``, in env steps.
        revision: Goes up whenever its learning changes, so that a benchmark never mixes its old
            results with new ones.
        fleet_revision: The same, for an agent that learns a fleet by other code.
        needs_torch: Whether it needs the extra ``train``, so that a missing one is named.
        least_choices: On a slow link, most slots allow only one action. The default budget then
            grows, to hold about this many slots in which the agent has a choice.
        knows_form: Whether it is told how the problem works, and learns only its numbers. Its
            results are labelled so.
        takes_limits: Whether it can learn under limits.
    """

    target: str
    steps: int
    revision: int = 1
    fleet_revision: int | None = None
    needs_torch: bool = False
    least_choices: int = 0
    knows_form: bool = False
    takes_limits: bool = True


BUILT_IN = {
    "ppo": AgentSpec(
        "aoi_gym.learn.agents.ppo:train",
        steps=4_000_000,
        revision=8,
        fleet_revision=7,
        needs_torch=True,
        least_choices=400_000,
    ),
    "dqn": AgentSpec(
        "aoi_gym.learn.agents.dqn:train",
        steps=3_000_000,
        revision=7,
        needs_torch=True,
        least_choices=200_000,
    ),
    "tabular": AgentSpec("aoi_gym.learn.agents.tabular:train", steps=10_000_000, revision=6),
    "plug-in": AgentSpec("aoi_gym.learn.agents.plug_in:train", steps=1_000_000, knows_form=True),
    "plain": AgentSpec(
        "aoi_gym.learn.agents.untuned:train_plain", 1_000_000, needs_torch=True, takes_limits=False
    ),
    "stock": AgentSpec(
        "aoi_gym.learn.agents.untuned:train_stock",
        steps=33_000,
        revision=2,
        needs_torch=True,
        takes_limits=False,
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
    """A ``functools.partial`` is named by its function and its arguments."""
    if isinstance(agent, partial):
        keywords = (f"{name}={_shown(value)}" for name, value in agent.keywords.items())
        return f"{name_of(agent.func)}({', '.join([*map(_shown, agent.args), *keywords])})"
    return agent if isinstance(agent, str) else target_of(agent)


def _shown(value: object) -> str:
    return without_addresses(repr(value))[:60]


def check_installed(agent: str | Agent) -> None:
    if agent_spec(agent).needs_torch:
        require_extra("train", f"The agent {agent}", "torch", "stable_baselines3", "sb3_contrib")


def check_applies(agent: str, scorer: Scorer) -> None:
    """Raise if a built-in agent would learn something other than what is measured."""
    view, objective = scorer.view, scorer.objective
    if agent not in BUILT_IN:
        return
    if objective.horizon and not view.ends:
        reason = "policies with no clock, and so take a horizon only if the problem ends"
    elif view.members > 1 and (objective.limits or objective.discount < 1):
        reason = "only the average cost of a fleet"
    elif objective.limits and not BUILT_IN[agent].takes_limits:
        raise NotApplicableError(f"{agent} is not made for limits: use ppo, dqn or tabular.")
    else:
        return
    raise NotApplicableError(
        f"{agent} is not made for {scorer.name}: the built-in agents learn {reason}. Give an agent "
        "of your own."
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
