import numpy as np
import pytest
from scipy import sparse
from support import Machine

import aoi_gym
from aoi_gym.teach import check, marking, solution
from aoi_gym.teach.exercises import EXERCISES


def changed(exercise, old, new):
    """A solution with one mistake."""
    assert old in solution(exercise)
    names = {"np": np, "aoi_gym": aoi_gym}
    exec(solution(exercise).replace(old, new), names)
    return names["answer"]


def solar(old, new):
    return changed("5.1", old, new)


def q_of(mdp, values):
    return mdp.costs + np.column_stack([matrix @ values for matrix in mdp.transitions])


def pipelining(first, second, column=6, queues=False):
    def policy(seen):
        is_old = np.where(seen[:, 4] == 1, seen[:, column] >= second, seen[:, 0] >= first)
        return is_old & (queues | (seen[:, 2] == 0))

    return policy


def whittle(weights=(4, 1, 1), success=(0.9, 0.6, 0.3), choose=np.argmax):
    w, p = np.array(weights), np.array(success)
    return lambda h: choose(w * p * h * (h + (2 - p) / p) / 2, axis=1)


def shrinks_first(Q, state, action, reward, next_state, next_action, ended, step_size):
    Q[state, action] *= 1 - step_size
    Q[state, action] += step_size * (reward + (not ended) * Q[next_state, next_action])


# A wrong answer, and some words of the hint that it must get.
MISTAKES = [
    ("1.1", 7, "counts places from 0"),
    ("1.1", 12, "a lower β"),
    ("1.1", "8", "just the number"),
    ("1.1", round(aoi_gym.solve(aoi_gym.System(0.7, 0.1)).average_age, 2), "the least age"),
    ("1.2", lambda seen: seen[:, 0] >= 3, "too soon"),
    ("1.2", lambda seen: seen[:, 0] > 4, "> for >="),
    ("1.2", lambda seen: seen[:, 0] < 4, "Turn the test round"),
    ("1.2", lambda seen: seen[0] >= 4, "one answer for each row"),
    ("1.2", lambda seen: 1 if seen[:, 0] >= 4 else 0, "np.where"),
    ("1.2", lambda seen: None, "end with return"),
    ("2.1", 10 * 2 * 2 * 11, "most combinations"),
    ("2.1", 10 + 9 + 45, "at the cap"),
    ("2.1", 10 + 10 + 47, "at least 2"),
    ("2.2", lambda mdp, v: np.minimum(*(matrix @ v for matrix in mdp.transitions)), "add the cost"),
    ("2.2", lambda mdp, v: q_of(mdp, v).max(axis=1), "take the lesser of the two"),
    ("2.2", lambda mdp, v: min(*q_of(mdp, v).T), "np.minimum"),
    ("2.2", q_of, "that is Q"),
    ("2.2", lambda mdp, v: mdp.costs.min(1) + (q_of(mdp, v) - mdp.costs).min(1), "own cost first"),
    ("2.2", lambda mdp, v: q_of(mdp, v).min(1) - v[0], "nothing subtracted"),
    ("2.2", lambda mdp, v: mdp.costs[:, 0] + np.dot(mdp.transitions[0], v), "matrix @ values"),
    ("3.1", pipelining(3, 13), "for μ = 0.2"),
    ("3.1", pipelining(5, 5), "for the empty system"),
    ("3.1", pipelining(1, 99), "a second request once"),
    ("3.1", pipelining(1, 5, column=0), "not by δ"),
    ("3.1", pipelining(1, 7), "too late, from Δ_s = 7"),
    ("3.1", pipelining(1, 5, queues=True), "while a request is on its way"),
    ("3.2", 0.78, "that it keeps"),
    ("3.2", 22, "not a percentage"),
    ("4.1", lambda q, r, gain, best, step: q + step * (r + best - q), "gain is missing"),
    ("4.1", lambda q, r, gain, best, step: step * (r - gain + best - q), "Add it to q"),
    ("4.2", 0.99, "from age 7, and the optimum from age 8"),
    ("4.2", 0.9999, "a lower discount"),
    ("5.1", type(solar("", "")), "Solar()"),
    ("5.1", solar("energy), age", "energy), state[0]"), "the new age"),
    ("5.1", solar("energy - action", "energy"), "takes one unit"),
    ("5.1", solar("energy - action", "energy - (age == 1)"), "even if it does not get through"),
    ("5.1", solar("- action + chance.flip(0.2), 3)", "+ chance.flip(0.2), 3) - action"), "first"),
    ("5.1", solar("(True, energy > 0)", "(energy > 0, True)"), "may always idle"),
    ("5.1", solar("chance):", "chance):\n        action = action == 'send'"), "action is a number"),
    ("5.2", 1, "saves it"),
    ("5.3", lambda seen: seen[:, 0] >= 4, "did not come from training"),
    ("6.1", lambda h: np.argmax(np.array([3.6, 0.6, 0.3]) * h * (h + 2), axis=1), "max-weight"),
    ("6.1", whittle(weights=1), "its own weight"),
    ("6.1", whittle(success=0.9), "its own success"),
    ("6.1", whittle(choose=np.argmin), "use argmax"),
    ("6.1", whittle(success=(0.9, 0.6, 0.2)), "is 0.3 here"),
    ("6.1", lambda h: aoi_gym.whittle_indices(marking._SquaredAge())(h[:, 0]), "ages[:, [i]]"),
    ("6.3", lambda h: h * (h + 1) / 2, "the age itself"),
    ("6.2", "1.1%", "just the number: 1.1"),
    ("6.2", 0.011, "Multiply it by 100"),
    ("7.1", changed("7.1", "-mdp.costs", "mdp.costs"), "the other sign"),
    ("7.1", changed("7.1", "* P,", "* P.T,"), "the state that you leave"),
    ("7.1", changed("7.1", "discount * P", "0.9 * P"), "a discount of 0.5"),
    ("7.1", changed("7.1", "costs[states, actions]", "costs[:, 0]"), "its own action"),
    ("7.2", [10, 13, 35], "Action 0 stakes 1"),
    ("7.2", 36, "more optimal stakes"),
    ("7.3", changed("7.3", "range(horizon)", "range(1, horizon)"), "too few"),
    ("7.3", changed("7.3", "(-mdp.costs + later).max", "(mdp.costs + later).min"), "other sign"),
    ("7.3", changed("7.3", "-mdp.costs +", "-mdp.costs.min(1)[:, None] +"), "each action's reward"),
    ("7.3", changed("7.3", ".max(axis=1)", ".max(axis=1, initial=0)"), "may be below 0"),
    ("8.1", changed("8.1", "return", "Q[:] = table ="), "a new array"),
    ("8.3", shrinks_first, "before you change Q"),
    ("8.1", changed("8.1", "epsilon / actions", "epsilon / 4"), "need not be 4"),
    ("8.1", changed("8.1", "argmax", "argmin"), "highest entry"),
    ("8.1", lambda Q, e: e / Q.shape[1] + (1 - e) * (Q.max(1)[:, None] == Q), "still sum to 1"),
    ("8.2", changed("8.3", "", ""), "that is SARSA"),
    ("8.2", changed("8.2", "reward if ended else ", ""), "the reward alone"),
    ("8.2", lambda Q, *step: Q[0, 0], "the table itself"),
    ("8.3", changed("8.2", "", ""), "that is Q-learning"),
    ("8.3", changed("8.3", "next_state, next_action]", "next_state, action]"), "uses next_action"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("exercise", "answer", "words"), MISTAKES)
def test_a_usual_mistake_gets_its_own_hint(exercise, answer, words):
    verdict = check(exercise, answer)
    assert not verdict
    assert words in verdict.message


@pytest.mark.slow
@pytest.mark.parametrize("exercise", EXERCISES)
def test_any_other_wrong_answer_gets_a_hint_and_none_gets_none(exercise):
    for verdict in check(exercise, "nonsense"), check(exercise, np.arange(3)):
        assert not verdict
        assert EXERCISES[exercise].hint in verdict.message
    assert repr(check(exercise, None)) == "Not answered yet."


@pytest.mark.slow
def test_only_training_passes_the_exercise_on_training():
    model = marking.Solar()
    optimal = aoi_gym.solve(model).policy
    assert not check("5.3", optimal)
    assert not check("5.3", aoi_gym.train(model, lambda task: optimal))
    assert "more steps" in check("5.3", aoi_gym.train(model, "tabular", steps=100)).message
    run = aoi_gym.train(model, "tabular", steps=1_000_000)
    assert check("5.3", run)
    assert "another model" in check("5.3", aoi_gym.train(Machine(), "tabular", steps=100)).message
    assert check("5.3", run.policy)


def test_policy_evaluation_may_iterate_as_the_book_does():
    def iterating(mdp, actions, discount):
        values, change = np.zeros(len(actions)), 1
        while change >= 0.001:
            later = -q_of(mdp, -discount * values)[np.arange(len(actions)), actions]
            values, change = later, np.abs(later - values).max()
        return values

    assert check("7.1", iterating)


def test_the_stakes_are_the_books_in_any_order():
    assert check("7.2", {36, 11, 14})
    assert check("7.2", np.array([14, 36, 11]))
    assert not check("7.2", [11, 14, 36, 1])


def test_the_whittle_policy_passes_from_its_formula_too():
    assert check("6.1", whittle())


@pytest.mark.slow
@pytest.mark.parametrize("exercise", [name for name in EXERCISES if name < "5"])
def test_a_released_solution_stands_alone_and_still_sets_answer(exercise):
    names = {"np": np, "aoi_gym": aoi_gym}
    exec(solution(exercise), names)
    assert names["answer"] is names[f"answer_{exercise.replace('.', '_')}"]
    assert check(exercise, names["answer"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return (1, 0)", "return (1, 3)", "should start at"),
        ("energy > 0", "energy > 1", "(2, 1), what is allowed should be: idle and send"),
        ("(0.2), 3)", "(0.2), 2)", "From (3, 2) by idle, your next states are {(4, 2): 1.0}"),
        (
            "energy), age",
            "energy), age + action",
            "by send, your mean cost is 2.4. It should be 1.4",
        ),
    ],
)
def test_a_wrong_model_is_told_its_first_difference(old, new, message):
    assert message in check("5.1", solar(old, new)).message


def test_the_solar_threshold_is_that_of_plain_value_iteration():
    ages = np.arange(1, 41)
    values = np.zeros((40, 4))  # By age and energy.
    older = np.minimum(ages, 39)
    for _ in range(1500):
        after = ages[:, None] + 0.8 * values + 0.2 * values[:, [1, 2, 3, 3]]
        idle = after[older]
        send = 0.8 * after[0, :3] + 0.2 * after[older, :3]
        values = np.column_stack([idle[:, 0], np.minimum(idle[:, 1:], send)])
    assert marking.solar_threshold() == ages[send[:, 0] < idle[:, 1]].min() > 2


@pytest.mark.slow
@pytest.mark.parametrize("exercise", ["1.2", "2.2", "3.1", "4.1", "6.1", "6.3", "7.1", "8.2"])
def test_only_the_students_own_placeholder_is_no_answer(exercise):
    def placeholder(*arguments):
        raise NotImplementedError

    def mistake(*arguments):
        return sparse.eye_array(2) + 1

    assert repr(check(exercise, placeholder)) == "Not answered yet."
    assert "raised NotImplementedError" in repr(check(exercise, mistake))
