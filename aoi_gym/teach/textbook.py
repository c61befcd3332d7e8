"""The markers and the usual mistakes of lessons 7 and 8, on Sutton and Barto's problems.

A function is tried on random inputs, in which no two quantities are equal by accident. A marker
compares its results with the right ones, and a recogniser with those of each usual mistake.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.exact.solving import build_mdp, solve
from aoi_gym.imported.arrays import from_arrays
from aoi_gym.models import Gambler
from aoi_gym.teach.mistakes import first_match

_STATES, _ACTIONS = 6, 3
_CAPITAL = 64
_WITHIN = 1e-3
# An answer that iterates need not do so to the last digit.
_ITERATED_WITHIN = 0.02
_AS_COSTS = "those are costs. Return the values as returns, which have the other sign."


def _random_problem() -> Any:
    """Its optimal values have both signs."""
    generator = np.random.default_rng(7)
    transitions = generator.dirichlet(np.full(_STATES, 0.5), (_STATES, _ACTIONS))
    return from_arrays(transitions, rewards=generator.normal(-3, 3, (_STATES, _ACTIONS)))


def _difference(returned: Any, right: Floats, case: str, within: float = _WITHIN) -> str | None:
    if np.shape(returned) != right.shape:
        return f"It returns shape {np.shape(returned)}, where {right.shape} is asked for."
    if np.allclose(returned, right, 0, within):
        return None
    first, wanted = np.asarray(returned, float).round(3), right.round(3)
    return f"{case} it returns {first.tolist()}, where {wanted.tolist()} is right."


# Lesson 7.

_POLICY = np.array([2, 0, 1, 1, 0, 2])


def _policy_values(discount: float, *, backwards: bool = False) -> Floats:
    mdp = build_mdp(_random_problem())
    rows = np.array([mdp.transitions[a].toarray()[s] for s, a in enumerate(_POLICY)])
    rewards = -mdp.costs[np.arange(_STATES), _POLICY]
    return np.linalg.solve(np.eye(_STATES) - discount * (rows.T if backwards else rows), rewards)


def policy_evaluation(answer: Any) -> str | None:
    for discount in 0.9, 0.5:
        returned = answer(build_mdp(_random_problem()), _POLICY.copy(), discount)
        case = f"On a random MDP with a discount of {discount},"
        if difference := _difference(returned, _policy_values(discount), case, _ITERATED_WITHIN):
            return difference
    return None


def policy_evaluation_mistake(answer: Any) -> str | None:
    problem = _random_problem()
    best = -solve(problem, discount=0.9).values(np.arange(_STATES))
    known = [
        (-_policy_values(0.9), _AS_COSTS),
        (best, "those are the optimal values. Take each state's given action, and no maximum."),
        (_policy_values(0), "that is one step's reward. Go on until the values stop changing."),
        (_policy_values(0.9, backwards=True), "a row of P is the state that you leave."),
    ]
    returned = answer(build_mdp(problem), _POLICY.copy(), 0.9)
    if _difference(returned, _policy_values(0.9), "", _ITERATED_WITHIN):
        known.append((_policy_values(0.9), "that is close. Iterate until the values change less."))
    return first_match(returned, known, within=0.5)


def _optimal_stakes() -> set[int]:
    return set((np.flatnonzero(solve(Gambler()).optimal_actions([[_CAPITAL]])) + 1).tolist())


def _as_set(answer: Any) -> set[Any]:
    return set(answer if isinstance(answer, set | frozenset) else np.ravel(answer).tolist())


def stakes(answer: Any) -> str | None:
    return None if _as_set(answer) == _optimal_stakes() else ""


def stakes_mistake(answer: Any) -> str | None:
    given, right = _as_set(answer), _optimal_stakes()
    if given == {stake - 1 for stake in right}:
        return "those are the actions' numbers. Action 0 stakes 1."
    if given == right | {0}:
        return "here a stake of 0 is not allowed."
    if given == {stake + 1 for stake in right}:
        return "each is 1 too high. Action 0 stakes 1, so add 1 only once."
    return "there are more optimal stakes than that." if given and given < right else None


def _horizon_values(horizon: int) -> Floats:
    return -solve(_random_problem(), horizon=horizon).values(np.arange(_STATES))


def backward_induction(answer: Any) -> str | None:
    for horizon in 4, 1, 9:
        returned = answer(build_mdp(_random_problem()), horizon)
        case = f"On a random MDP with a horizon of {horizon},"
        if difference := _difference(returned, _horizon_values(horizon), case):
            return difference
    return None


def _updated_in_place(horizon: int) -> Floats:
    mdp = build_mdp(_random_problem())
    costs = np.zeros(_STATES)
    for _, state in np.ndindex(horizon, _STATES):
        costs[state] = mdp._q_values(costs)[state].min()
    return -costs


def backward_induction_mistake(answer: Any) -> str | None:
    returned = answer(build_mdp(_random_problem()), 4)
    if np.shape(returned) == (_STATES,) and np.min(returned) == 0:
        return "a value may be below 0, so do not start the maximum at 0."
    known = [
        (_updated_in_place(4), "keep the old values apart: a round must not use its own new ones."),
        (-_horizon_values(4), _AS_COSTS),
        (_horizon_values(3), "that is one step too few. Start from 0, and apply it horizon times."),
        (_horizon_values(5), "that is one step too many. With no steps left the values are 0."),
        (_horizon_values(1), "use each round's values in the next."),
    ]
    return first_match(returned, known, within=_WITHIN)


# Lesson 8.


def _table(actions: int = _ACTIONS) -> Floats:
    return np.random.default_rng(8).normal(-5, 3, (_STATES, actions))


def _is_greedy(table: Floats) -> Floats:
    return (table == table.max(axis=1, keepdims=True)).astype(float)


def epsilon_greedy(answer: Any) -> str | None:
    for table, epsilon in (_table()[:2], 0.3), (_table(4), 0.1), (_table(2)[:1], 0.0):
        right = (1 - epsilon) * _is_greedy(table) + epsilon / table.shape[1]
        case = f"For Q = {table.round(1).tolist()} and ε = {epsilon},"
        given = table.copy()
        if difference := _difference(answer(given, epsilon), right, case):
            return difference
        if not np.array_equal(given, table):
            return "It changes Q itself, and so would destroy what the agent has learned."
    # Learning starts from a table in which all actions tie.
    tied = np.asarray(answer(np.zeros((1, 4)), 0.2))
    if not (np.isclose(tied.sum(), 1, 0, 1e-9) and tied.min() >= 0.05 - 1e-9):
        return f"Where all four actions tie and ε = 0.2, it returns {tied.round(3).tolist()}."
    return None


def epsilon_greedy_mistake(answer: Any) -> str | None:
    table, given = _table(), _table()
    returned = answer(given, 0.3)
    if not np.array_equal(given, table):
        return "make a new array for the probabilities, as np.zeros(Q.shape) does."
    greedy = _is_greedy(table)
    known = [
        (0.7 * greedy + 0.15 * (1 - greedy), "the random pick may be the greedy action too."),
        (0.7 * greedy + 0.1 * (1 - greedy), "the greedy action also gets its share of ε."),
        (0.7 * greedy + 0.3 / 4, "share ε among Q.shape[1] actions, which need not be 4."),
        (0.7 * _is_greedy(-table) + 0.1, "these are returns, so the highest entry is the best."),
        (0.7 * greedy + 0.1, "where actions tie, a row must still sum to 1. argmax picks one."),
    ]
    return first_match(returned, known)


# From Q, the next state and the next action, what comes after the reward.
_Later = Callable[[Floats, int, int], float]


def highest_entry(table: Floats, next_state: int, next_action: int) -> float:
    return table[next_state].max()


def entry_taken(table: Floats, next_state: int, next_action: int) -> float:
    return table[next_state, next_action]


def _updates(answer: Any, later: _Later) -> Iterator[tuple[str, Floats, Floats]]:
    """For some steps: the call in words, the answer's table, and the right one."""
    # In each state, the actions from the lowest entry to the highest.
    ranked = np.argsort(_table(), axis=1).tolist()
    for state, action, reward, next_state, next_action, ended, step_size in (
        (0, ranked[1][0], -1.0, 1, ranked[1][1], False, 0.5),
        (3, ranked[5][0], -100.0, 5, ranked[5][1], False, 0.1),
        (4, ranked[2][0], 2.0, 2, ranked[2][1], True, 0.25),
        # A step into a wall leads back to the entry that is being changed.
        (2, ranked[2][2], -1.0, 2, ranked[2][2], False, 0.5),
    ):
        own, right = _table(), _table()
        call = (
            f"With Q[{state}, {action}] = {own[state, action]:.2f}, Q[{next_state}] = "
            f"{own[next_state].round(2).tolist()}, {reward=:g}, {next_action=}, {ended=} and "
            f"{step_size=}"
        )
        answer(own, state, action, reward, next_state, next_action, ended, step_size)
        target = reward + (0 if ended else later(right, next_state, next_action))
        right[state, action] += step_size * (target - right[state, action])
        yield call, own, right


def update(later: _Later, answer: Any) -> str | None:
    for call, own, right in _updates(answer, later):
        if np.array_equal(own, _table()):
            return "It leaves Q as it was."
        for state, action in np.argwhere(~np.isclose(own, right)).tolist():
            return (
                f"{call}, it sets Q[{state}, {action}] to {own[state, action]:.2f}, where "
                f"{right[state, action]:.2f} is right."
            )
    return None


def update_mistake(later: _Later, answer: Any) -> str | None:
    def matches(rule: _Later) -> list[bool]:
        return [np.allclose(own, right) for _, own, right in _updates(answer, rule)]

    if all(np.array_equal(own, _table()) for _, own, _ in _updates(answer, later)):
        return "change the table itself, as in Q[state, action] += …"
    if matches(later) == [True, True, False, True]:
        return "if the episode has ended, the target is the reward alone."
    if matches(later) == [True, True, True, False]:
        return "a step may lead back to its own entry. Work out the target before you change Q."
    others = {
        highest_entry: "that is Q-learning. SARSA takes the entry of next_action.",
        entry_taken: "that is SARSA. Q-learning takes the highest entry of next_state.",
    }
    return next((hint for rule, hint in others.items() if matches(rule)[0] and rule != later), None)
