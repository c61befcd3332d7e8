"""The lessons' exercises: for each its marker, a hint and a worked solution."""

from functools import partial
from typing import NamedTuple

from aoi_gym.teach import marking, mistakes, textbook
from aoi_gym.two_way.system import System


class Exercise(NamedTuple):
    """One exercise.

    Attributes:
        mark: Says what is wrong with an answer.
        recognise: Gives the hint for one of the usual mistakes.
        hint: The hint for any other wrong answer.
        solution: The code of its solution.
    """

    mark: marking.Marker
    recognise: mistakes.Recogniser
    hint: str
    solution: str


EXERCISES = {
    "1.1": Exercise(
        marking.equal_to(marking.best_beta),
        mistakes.best_beta,
        "try each β in closed_form.wait_1, and keep the one with the lowest age.",
        """
        answer_1_1 = min(range(1, 50), key=lambda beta: aoi_gym.closed_form.wait_1(0.7, 0.1, beta))
        """,
    ),
    "1.2": Exercise(
        marking.optimal_for(System(gamma=1, mu=0.2)),
        mistakes.one_threshold,
        "column 0 is the age. Find the best threshold as in the exercise before.",
        """
        def answer_1_2(observations):
            return observations[:, 0] >= aoi_gym.closed_form.best_beta(1, 0.2)
        """,
    ),
    "2.1": Exercise(
        marking.equal_to(marking.state_count),
        mistakes.state_count,
        "count the empty states, those with a request, and those with an update.",
        """
        # Empty: δ = 1 … 10. A request: δ = 2 … 10. An update of age Δ: δ ≥ Δ + 2, or δ at the cap.
        answer_2_1 = 10 + 9 + sum(max(10 - (age + 1), 1) for age in range(11))
        """,
    ),
    "2.2": Exercise(
        marking.bellman_update,
        mistakes.bellman_update,
        "for each action add the cost to transitions @ values, then take the lesser.",
        """
        def answer_2_2(mdp, values):
            idle = mdp.costs[:, 0] + mdp.transitions[0] @ values
            send = mdp.costs[:, 1] + mdp.transitions[1] @ values
            return np.minimum(idle, send)
        """,
    ),
    "3.1": Exercise(
        marking.optimal_for(marking.PIPELINED),
        mistakes.two_thresholds,
        "solve(...).thresholds has the two ages. Δ_s is column 6, E_s column 4 and e_s column 2.",
        """
        def answer_3_1(observations):
            age, _, request, _, update, _, update_age = observations.T
            return (request == 0) & np.where(update == 1, update_age >= 5, age >= 1)
        """,
    ),
    "3.2": Exercise(
        marking.equal_to(marking.share_lost, within=0.006),
        mistakes.share_lost,
        "you need three ages: the best zero-wait policy's, the local optimum and the full one.",
        """
        _full = aoi_gym.solve(aoi_gym.System(0.7, 0.5, 2)).average_age
        _local = aoi_gym.solve(aoi_gym.System(0.7, 0.5, 2, information="local")).average_age
        _forms = aoi_gym.closed_form
        _zero_wait = min(_forms.zero_wait_1(0.7, 0.5), _forms.zero_wait_2(0.7, 0.5))
        answer_3_2 = (_local - _full) / (_zero_wait - _full)
        """,
    ),
    "4.1": Exercise(
        marking.differential_update,
        mistakes.differential_update,
        "the error is the reward, less the gain, plus the best next value, less q.",
        """
        def answer_4_1(q, reward, gain, best_next, step_size):
            return q + step_size * (reward - gain + best_next - q)
        """,
    ),
    "4.2": Exercise(
        marking.equal_to(marking.least_good_discount),
        mistakes.least_good_discount,
        "solve with each discount, and compare its threshold with the optimum's.",
        """
        _slow = aoi_gym.System(gamma=1, mu=0.1, age_cap=100)
        answer_4_2 = min(
            discount
            for discount in (0.9, 0.99, 0.999, 0.9999)
            if aoi_gym.solve(_slow, discount=discount).thresholds == aoi_gym.solve(_slow).thresholds
        )
        """,
    ),
    "5.1": Exercise(
        marking.solar_model,
        mistakes.solar_model,
        "play that state and action on paper by the three rules, and compare with your step.",
        """
        class Solar(aoi_gym.Model):
            actions = ("idle", "send")

            def start(self):
                return (1, 0)

            def allowed(self, state):
                age, energy = state
                return (True, energy > 0)

            def step(self, state, action, chance):
                age, energy = state
                age = 1 if action == 1 and chance.flip(0.8) else min(age + 1, 40)
                energy = min(energy - action + chance.flip(0.2), 3)
                return (age, energy), age

            def baselines(self):
                return {"send when allowed": lambda observations: np.ones(len(observations))}


        answer_5_1 = Solar()
        """,
    ),
    "5.2": Exercise(
        marking.equal_to(marking.solar_threshold),
        mistakes.solar_threshold,
        "thresholds_along, as in the lesson, gives the least age for each energy.",
        """
        _sends = aoi_gym.solve(answer_5_1).policy(np.array([(age, 1) for age in range(1, 41)]))
        answer_5_2 = 1 + int(np.argmax(_sends))
        """,
    ),
    "5.3": Exercise(
        marking.trained_agent,
        mistakes.trained_agent,
        "train on answer_5_1 as the lesson did on the beacon, and raise steps if need be.",
        """
        answer_5_3 = aoi_gym.train(answer_5_1, "tabular", steps=1_000_000)
        """,
    ),
    "6.1": Exercise(
        marking.whittle_policy,
        mistakes.whittle_policy,
        "get an index from whittle_indices for each source, and give each its own column of ages.",
        """
        class Source(aoi_gym.Model):  # The same as the lesson's Alone.
            actions = ("idle", "poll")

            def __init__(self, weight, success):
                self.weight = weight
                self.success = success

            def start(self):
                return (1,)

            def step(self, state, action, chance):
                age = 1 if action == 1 and chance.flip(self.success) else min(state[0] + 1, 100)
                return (age,), self.weight * age


        sources = Source(4, 0.9), Source(1, 0.6), Source(1, 0.3)
        indices = [aoi_gym.whittle_indices(source) for source in sources]


        def answer_6_1(ages):
            bids = [index(ages[:, [column]]) for column, index in enumerate(indices)]
            return np.argmax(np.column_stack(bids), axis=1)
        """,
    ),
    "6.2": Exercise(
        marking.equal_to(marking.whittle_gap, within=0.06),
        mistakes.whittle_gap,
        "make a Scheduling with the three sources, and evaluate your policy on it.",
        """
        _three = aoi_gym.models.Scheduling((0.9, 0.6, 0.3), (4, 1, 1), age_cap=20)
        answer_6_2 = 100 * aoi_gym.evaluate(_three, answer_6_1).gap
        """,
    ),
    "6.3": Exercise(
        marking.squared_age_index,
        mistakes.squared_age_index,
        "polling at age h costs (1 + 4 + … + h² + price) / h a slot. Equate that for h and h + 1.",
        """
        def answer_6_3(h):
            # (total + price) / h = (total + (h + 1)² + price) / (h + 1), solved for the price.
            total = sum(age**2 for age in range(1, h + 1))
            return h * (h + 1) ** 2 - total
        """,
    ),
    "7.1": Exercise(
        textbook.policy_evaluation,
        textbook.policy_evaluation_mistake,
        "repeat V = R + discount · P V, with each state's row of R and P from its own action.",
        """
        def answer_7_1(mdp, actions, discount):
            states = np.arange(len(actions))
            rewards = -mdp.costs[states, actions]
            P = np.array([matrix.toarray() for matrix in mdp.transitions])[actions, states]
            return np.linalg.solve(np.eye(len(states)) - discount * P, rewards)
        """,
    ),
    "7.2": Exercise(
        textbook.stakes,
        textbook.stakes_mistake,
        "list each stake whose entry of optimal_actions is True. np.flatnonzero finds those.",
        """
        _is_optimal = aoi_gym.solve(aoi_gym.models.Gambler()).optimal_actions([[64]])[0]
        answer_7_2 = list(np.flatnonzero(_is_optimal) + 1)
        """,
    ),
    "7.3": Exercise(
        textbook.backward_induction,
        textbook.backward_induction_mistake,
        "start from V = 0. In each round add each action's reward to P @ V, and take the greatest.",
        """
        def answer_7_3(mdp, horizon):
            values = np.zeros(len(mdp.states))
            for _ in range(horizon):
                later = np.column_stack([matrix @ values for matrix in mdp.transitions])
                values = (-mdp.costs + later).max(axis=1)
            return values
        """,
    ),
    "8.1": Exercise(
        textbook.epsilon_greedy,
        textbook.epsilon_greedy_mistake,
        "give every action an equal share of ε, and add 1 − ε to the greedy one in each row.",
        """
        def answer_8_1(Q, epsilon):
            actions = Q.shape[1]
            return epsilon / actions + (1 - epsilon) * np.eye(actions)[Q.argmax(axis=1)]
        """,
    ),
    "8.2": Exercise(
        partial(textbook.update, textbook.highest_entry),
        partial(textbook.update_mistake, textbook.highest_entry),
        "add step_size · (target − Q[state, action]) to that entry, with no discount.",
        """
        def answer_8_2(Q, state, action, reward, next_state, next_action, ended, step_size):
            target = reward if ended else reward + Q[next_state].max()
            Q[state, action] += step_size * (target - Q[state, action])
        """,
    ),
    "8.3": Exercise(
        partial(textbook.update, textbook.entry_taken),
        partial(textbook.update_mistake, textbook.entry_taken),
        "add step_size · (target − Q[state, action]) to that entry. The target uses next_action.",
        """
        def answer_8_3(Q, state, action, reward, next_state, next_action, ended, step_size):
            target = reward if ended else reward + Q[next_state, next_action]
            Q[state, action] += step_size * (target - Q[state, action])
        """,
    ),
}
