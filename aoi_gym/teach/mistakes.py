"""The usual mistakes in each exercise, and a hint that answers each.

Each function takes a wrong answer. It returns a hint, or None if it does not know the mistake. Most
work out what a mistake would lead to, and compare the answer with that.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.errors import InputError, is_number
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.solving import build_mdp, solve
from aoi_gym.learn.loop import Run
from aoi_gym.mdp.definition.model import Chance
from aoi_gym.teach import marking
from aoi_gym.two_way import closed_form
from aoi_gym.two_way.system import System

Recogniser = Callable[[Any], str | None]


def in_any_exercise(answer: Any, error: Exception | None) -> str | None:
    """Slips in Python itself. ``error`` is what calling the answer raised, if anything."""
    if "truth value of an array" in str(error):
        return (
            "if, and, or, min and max take single values, and here there is one for each row. Use "
            "np.where, & and |, np.minimum and np.maximum, with brackets round each comparison."
        )
    if isinstance(error, NotImplementedError) and "sparse" in str(error):
        return "the matrices are sparse. Write matrix @ values, or make one dense by toarray()."
    if isinstance(answer, type):
        return f"that is the class. Make an instance of it, with brackets: {answer.__name__}()."
    if isinstance(answer, str):
        with suppress(ValueError):
            return f"that is text. Write just the number: {float(answer.rstrip('% ')):g}."
    return None


def first_match(answer: Any, hints: Iterable[tuple[Any, str]], within: float = 1e-9) -> str | None:
    """The hint of the first wrong result that equals the answer, be it a number or an array."""
    if answer is None:
        return "the function gives nothing back. Does it end with return?"
    for result, hint in hints:
        if np.shape(answer) == np.shape(result) and np.allclose(answer, result, 0, within):
            return hint
    return None


def best_beta(beta: Any) -> str | None:
    if isinstance(beta, dict):
        return "thresholds is a dict. Its entry [0] is the β for the empty system."
    best = marking.best_beta()
    known = [
        (closed_form.wait_1(0.7, 0.1, best), "that is the least age. Give the β that reaches it."),
        (1, "β = 1 is zero-wait, which waiting beats here. Are γ and μ the right way round?"),
        (best - 1, "a little longer is better. np.argmin counts places from 0, but β starts at 1."),
    ]
    if hint := first_match(beta, known, within=0.05):
        return hint
    if is_number(beta) and beta >= 1 and beta == int(beta):
        age = closed_form.wait_1(0.7, 0.1, int(beta))
        direction = "higher" if beta < best else "lower"
        return f"β = {beta:g} gives an age of {age:.3f}, and a {direction} β does better."
    return None


def one_threshold(policy: Any) -> str | None:
    ages = np.arange(1, 21)
    best = closed_form.best_beta(1, 0.2)
    sends = policy(np.column_stack([ages, np.zeros((len(ages), 3))]))
    if sends is not None and np.shape(sends) != ages.shape:
        return "give one answer for each row. observations[:, 0] is the column of all the ages."
    known = [
        (ages >= 1, "that is zero-wait. It pays to wait while the age is low."),
        (ages > best, "it waits one slot too long. Did you write > for >=?"),
        (ages == best, "the age can be above the threshold when an update arrives. Use >=."),
        (ages >= 8, "8 was best for μ = 0.1. A quicker link has a lower threshold."),
        *((ages <= last, "it sends when the age is low. Turn the test round.") for last in ages),
        *((ages >= first, "it sends too soon: raise the threshold.") for first in ages[: best - 1]),
        *((ages >= first, "it waits too long: lower the threshold.") for first in ages[best:]),
    ]
    return first_match(sends, known)


def state_count(count: Any) -> str | None:
    right = marking.state_count()
    every_combination = "most combinations cannot occur. There is never a request and an update."
    every_pair = "an update is newer than the sink's sample, so most pairs of ages cannot occur."
    known = [
        *((10 * 2 * 2 * update_ages, every_combination) for update_ages in (10, 11)),
        *((others + 10 * ages, every_pair) for others in (19, 20) for ages in (10, 11)),
        (right + 1, "a request that is on its way was sent a slot ago, so the age is at least 2."),
        (right - 2, "at the cap δ stops growing, while the update's age goes on to 9 and 10."),
        (10, "those are the empty states. Add those with a request, and those with an update."),
    ]
    return first_match(count, known)


def bellman_update(update: Any) -> str | None:
    mdp = build_mdp(marking.PRICED)
    values = marking.any_values(mdp)
    future = np.column_stack([matrix @ values for matrix in mdp.transitions])
    q = mdp.costs + future
    backwards = mdp.costs + np.column_stack([values @ matrix for matrix in mdp.transitions])
    best = q.min(axis=1)
    known = [
        (q, "that is Q. Take the least in each row, with min(axis=1)."),
        (q.max(axis=1), "these are costs, so take the lesser of the two, and not the greater."),
        (q.argmin(axis=1), "that is the best action. Return its value, with min and not argmin."),
        (q.min(), "take a minimum for each state, with axis=1, and not one over all."),
        (future.min(axis=1), "add the cost of this slot, mdp.costs."),
        *(
            (costs + future.min(axis=1), "add each action's own cost first, then take the least.")
            for costs in (mdp.costs.min(axis=1), *mdp.costs.T)
        ),
        (backwards.min(axis=1), "a row of P is the state that you leave, so write P @ values."),
        *(
            (best - reference, "that is a whole step of RVI. Return TV, with nothing subtracted.")
            for reference in (values[0], best[0])
        ),
        (best - values, "that is the change, TV − V. Return TV itself."),
    ]
    return first_match(update(mdp, values.copy()), known)


def two_thresholds(policy: Any) -> str | None:
    system = marking.PIPELINED
    result, _ = measure(system, policy)
    best: Any = solve(system).thresholds
    own: Any = result.thresholds
    if own == solve(System(gamma=0.4, mu=0.2, packets=2)).thresholds:
        return "those are the lesson's thresholds, for μ = 0.2. Solve the system with μ = 0.3."
    if own.get(0) != best[0]:
        return "the threshold for the empty system is off. It is solve(...).thresholds[0]."
    if own.get(1) is None:
        return "with an update in flight, it should send a second request once Δ_s is high enough."
    if not result.threshold_form:
        return "with an update in flight, go by that update's age Δ_s, column 6, and not by δ."
    if own[1] != best[1]:
        when = "too soon" if own[1] < best[1] else "too late"
        return f"it sends the second request {when}, from Δ_s = {own[1]}."
    return "both thresholds are right. But it should not send while a request is on its way (e_s)."


def share_lost(share: Any) -> str | None:
    right = marking.share_lost()
    full, local = marking.full_and_local_ages()
    known = [
        (1 - right, "that is the share that it keeps. Give the share that it loses."),
        (local - full, "that is the loss in slots. Divide it by the gain over zero-wait."),
        (
            (local - full) / (closed_form.zero_wait_2(0.7, 0.5) - full),
            "here Zero-Wait-1 is the better of the two zero-wait policies.",
        ),
    ]
    in_percent = [(100 * right, "give a share from 0 to 1, and not a percentage.")]
    return first_match(share, known, within=0.006) or first_match(share, in_percent, within=0.6)


def differential_update(update: Any) -> str | None:
    q, reward, gain, best_next, step_size = 2.0, -5.0, -4.0, 7.0, 0.3
    error = reward - gain + best_next - q
    known = [
        (q + step_size * (error + gain), "the gain is missing. Subtract it from the reward."),
        (q + step_size * (error + 2 * gain), "subtract the gain, where you add it."),
        (q + step_size * (error + q), "the bracket is a difference, so subtract q inside it."),
        (step_size * error, "that is the change. Add it to q."),
        (q + error, "multiply the bracket by the step size."),
        (q - step_size * error, "move q towards the target: add the bracket."),
    ]
    return first_match(update(q, reward, gain, best_next, step_size), known)


def least_good_discount(discount: Any) -> str | None:
    if not is_number(discount):
        return None
    if discount not in marking.DISCOUNTS:
        return "choose one of the four discounts in the question."
    if discount > marking.least_good_discount():
        return "its policy is optimal, but so is that of a lower discount."
    found, best = (solve(marking.SLOW, discount=d).thresholds[0] for d in (discount, None))
    return f"its policy sends from age {found}, and the optimum from age {best}."


@dataclass(frozen=True)
class _MistakenSolar(marking.Solar):
    """Lesson 5's model with one of the mistakes that ``solar_model`` names."""

    mistake: str

    def step(self, state: Any, action: int, chance: Chance) -> tuple[Any, float]:
        old_age, energy = state
        delivered = action == 1 and chance.flip(0.8)
        age = 1 if delivered else min(old_age + 1, 40)
        spent = {"free sends": 0, "free failures": int(delivered)}.get(self.mistake, action)
        if self.mistake == "harvest first":
            energy = min(energy + chance.flip(0.2), 3) - spent
        else:
            energy = min(energy - spent + chance.flip(0.2), 3)
        return (age, energy), old_age if self.mistake == "old age" else age


def solar_model(model: Any) -> str | None:
    hints = {
        "old age": "the slot costs the new age, and not the one that it began with.",
        "free sends": "a send takes one unit of energy.",
        "free failures": "a send takes its energy even if it does not get through.",
        "harvest first": "spend first, so that a full battery has room for the new unit.",
    }
    if list(model.allowed((1, 0))) != [True, False] or not all(model.allowed((1, 1))):
        return "allowed gives (may it idle, may it send). It may always idle, and send with energy."
    transitions = marking.transitions_of(model)
    if transitions and all(row.get(1, row[0]) == row[0] for row in transitions.values()):
        return "a send does nothing. action is a number: 0 idles, and 1 sends."
    for mistake, hint in hints.items():
        if transitions == marking.transitions_of(_MistakenSolar(mistake)):
            return hint
    return None


def solar_threshold(age: Any) -> str | None:
    right = marking.solar_threshold()
    known = [
        (right - 1, "at that age it still waits. np.argmax counts from 0, but ages start at 1."),
        *(
            (marking.solar_threshold(energy), f"that is for {energy} units, and not for one.")
            for energy in (2, 3)
        ),
        *((age, "that would spend energy as it comes. The optimum saves it.") for age in (1, 2)),
    ]
    return first_match(age, known)


def trained_agent(answer: Any) -> str | None:
    if isinstance(answer, Run) and len(answer.settings.view.columns) != 2:
        return "that run is for another model. Train on answer_5_1."
    if marking.trained_agent(answer) and marking.is_trained(answer):
        return "if your model is right, the agent needs more steps, or another seed."
    return None


def whittle_policy(policy: Any) -> str | None:
    ages = build_mdp(marking.THREE_SOURCES).states.astype(float)
    weights = np.array(marking.THREE_SOURCES.weights)
    success = np.array(marking.THREE_SOURCES.success)
    indices = marking.whittle_formula(weights, success, ages)

    def highest(weights: Any, success: Any) -> Any:
        return marking.whittle_formula(weights, success, ages).argmax(axis=1)

    try:
        polled = policy(ages.copy())
    except InputError as error:
        if "shape" not in str(error):
            raise
        return "an index takes rows of one number each. Write ages[:, [i]], and not ages[:, i]."
    if np.shape(polled) == ages.shape:
        return "return the number of the source with the highest index, and not the indices."
    known = [
        (indices.argmin(axis=1), "the highest bidder wins, so use argmax."),
        (indices.argmax(axis=0), "compare the sources within each row, with axis=1."),
        (ages.argmax(axis=1), "that is oldest first. Each source needs an index of its own."),
        (highest(1, success), "each source's model needs its own weight."),
        *((highest(weights, p), "each source needs its own success.") for p in (1, *success)),
        (highest(weights, np.array([0.9, 0.6, 0.2])), "the third source's success is 0.3 here."),
        (indices.max(axis=1), "return which source bids most, with argmax, and not its bid."),
        (indices.argmax(), "choose a source for each row, with axis=1."),
        (
            marking.THREE_SOURCES.baselines()["max-weight"](ages),
            "that is max-weight, which is near the Whittle policy and not the same.",
        ),
    ]
    return first_match(polled, known)


def whittle_gap(gap: Any) -> str | None:
    problem = marking.THREE_SOURCES
    whittle, oldest = (
        measure(problem, problem.baselines()[name])[0] for name in ("Whittle index", "oldest first")
    )
    small = [
        (whittle.gap, "that is a share. Multiply it by 100."),
        (whittle.average_cost - solve(problem).average_cost, "divide that by the optimum."),
    ]
    known = [
        (whittle.average_cost, "that is the policy's cost. Give its gap to the optimum."),
        (100 * oldest.gap, "that is the gap of oldest first. Measure your Whittle policy."),
    ]
    return first_match(gap, small, within=0.006) or first_match(gap, known, within=0.06)


def squared_age_index(index: Any) -> str | None:
    ages = np.arange(1, 6)
    total = np.cumsum(ages**2)
    known = [
        (ages * (ages + 1) / 2, "that is the index for a cost of the age itself."),
        ((ages * (ages + 1) / 2) ** 2, "square each age in the cycle, and not the index."),
        (
            ages**3 - total,
            "that compares h with h − 1. Compare polling at h with polling at h + 1.",
        ),
        (total / ages, "that is a cycle's mean cost. Add price / h, and solve for the price."),
    ]
    returned = [index(int(age)) for age in ages]
    return first_match(None if None in returned else returned, known)
