"""Where a model's optimum is right, but may not answer the question that its author had."""

import numpy as np

from aoi_gym.mdp.definition.enumeration import Enumeration
from aoi_gym.mdp.definition.model import name_of
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers.optimum import Optimum

_MOST_VALUES_OF_A_MODE = 4


def shared_observation(enumeration: Enumeration, mdp: MDP) -> str:
    """A warning if two states look the same to an agent."""
    if mdp._lookalikes is None:
        return ""
    model = enumeration.checked.model
    first, second = (enumeration.states[number] for number in mdp._lookalikes)
    fault = (
        f"{enumeration.checked.name}: the states {first!r:.80} and {second!r:.80} share an "
        "observation"
    )
    if np.array_equal(model.observe(first), model.observe(second)):
        fix = "Let observe tell all states apart."
    else:
        fault += ", because it is a float32, which keeps only about 7 digits"
        fix = (
            "To tell all states apart, round the value in step, as round(belief, 5) does, or keep "
            "a small whole number in the state, such as the steps since the belief was last "
            "certain, and compute the value from that."
        )
    return (
        f"{fault}. The optimum sees the state, so its cost is only a lower bound for an agent, "
        f"and there is no optimal policy and no regret. {fix}"
    )


def absorbing_end(enumeration: Enumeration, mdp: MDP, optimum: Optimum) -> str | None:
    """A warning if the optimal policy leaves the start, and comes to rest in a state for good."""
    ends = np.flatnonzero(optimum.shares > 0)
    commonest = int(optimum.shares.argmax())
    if mdp.starts[ends].sum() > 1 - 1e-9 or not _is_absorbing(mdp, optimum, commonest):
        return None
    if not all(_is_absorbing(mdp, optimum, state) for state in ends[:1000]):
        return None
    state = f"{enumeration.states[commonest]!r:.80}"
    where = state if len(ends) == 1 else f"such as {state}"
    name = name_of(mdp.system) if mdp._has_labels else enumeration.checked.name
    how = "give from_arrays its terminal states" if mdp._has_labels else "make it an EpisodicModel"
    return (
        f"{name}: the optimal policy leaves the start and ends in one "
        f"absorbing state, {where}, so only the cost there counts. There are two usual causes. "
        "Either a clip, such as min(age + 1, top), decides the answer: raise it until the optimum "
        "stops changing. Or the problem ends, and the average cost cannot tell policies apart: "
        f"{how}, whose aim is the total cost of an episode, or give solve a discount or a horizon."
    )


def stuck_at_clip(enumeration: Enumeration, mdp: MDP, optimum: Optimum) -> str | None:
    """A warning if one entry of the observation climbs to its highest value, and stays there.

    That is an absorbing state in all but name, while other entries, such as a channel, go on.
    """
    recurrent = mdp.states[optimum.shares > 0]
    highest = mdp.states.max(axis=0)
    is_stuck = (recurrent.min(axis=0) == highest) & (mdp.states[0] < highest)
    for column in np.flatnonzero(is_stuck):
        # A flag or a mode that stays set is no sign of a clip.
        if len(np.unique(mdp.states[:, column])) > _MOST_VALUES_OF_A_MODE:
            return (
                f"{enumeration.checked.name}: under the optimal policy, entry {column} of the "
                f"observation stays at its highest value, {highest[column]:g}, for good. If that "
                "is a clip, such as min(age + 1, top), it decides the answer: raise it until the "
                "optimum stops changing."
            )
    return None


def _is_absorbing(mdp: MDP, optimum: Optimum, state: int) -> bool:
    matrix = mdp.transitions[optimum.actions[state]]
    targets = matrix.indices[matrix.indptr[state] : matrix.indptr[state + 1]]
    return targets.tolist() == [state]
