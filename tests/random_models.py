"""Models given by their matrices, and textbook methods that solve them without our code."""

from itertools import product

import numpy as np
from scipy.optimize import linprog

import aoi_gym


class Matrices(aoi_gym.Model):
    """`transitions` is by action, state and next state. `costs` and `usages` are by state first."""

    def __init__(self, transitions, costs, **usages):
        self.transitions = np.array(transitions, float)
        self.costs = np.array(costs, float)
        self.usages = usages
        self.actions = [f"a{action}" for action in range(len(transitions))]
        self.states = np.arange(len(costs))[:, None]

    def start(self):
        return 0

    def step(self, state, action, chance):
        row = self.transitions[action, state]
        return chance.pick({int(i): row[i] for i in row.nonzero()[0]}), self.costs[state, action]

    def usage(self, state, action):
        return {name: table[state][action] for name, table in self.usages.items()}


def random_model(generator, states, actions, successors=None):
    """Every state can be reached from every other. With few successors, not under every policy."""
    transitions = np.zeros((actions, states, states))
    for action, state in product(range(actions), range(states)):
        targets = generator.choice(states, successors or states, replace=False)
        if action == 0 and (state + 1) % states not in targets:
            targets[0] = (state + 1) % states
        transitions[action, state, targets] = generator.dirichlet(np.ones(len(targets)))
    costs, energy, heat = generator.random((3, states, actions))
    return Matrices(transitions, costs, energy=energy, heat=heat)


def usage_table(model, name):
    if name in model.usages:
        return np.array(model.usages[name])
    return np.tile(np.array(model.actions) == name, (len(model.costs), 1)).astype(float)


def occupancy_program(model, limits):
    """The linear program over the share of the time in each state with each action."""
    states, actions = model.costs.shape
    arriving = model.transitions.transpose(2, 1, 0).reshape(states, -1)
    balances = np.kron(np.eye(states), np.ones(actions)) - arriving
    return linprog(
        model.costs.ravel(),
        A_ub=[usage_table(model, name).ravel() for name in limits],
        b_ub=list(limits.values()),
        A_eq=np.vstack([np.ones(states * actions), balances]),
        b_eq=np.arange(states + 1) == 0,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )


def q_values(transitions, costs, discount):
    """Policy iteration with dense matrices. With a discount of 1, the chains must be unichain."""
    states = np.arange(len(costs))
    policy = np.zeros(len(costs), int)
    while True:
        matrix = np.eye(len(costs)) - discount * transitions[policy, states]
        if discount == 1:
            # The start's value is 0, and the gain takes its place among the unknowns.
            matrix[:, 0] = 1
        values = np.linalg.solve(matrix, costs[states, policy])
        gain = values[0] if discount == 1 else 0
        values[0] -= gain
        q = costs - gain + discount * (transitions @ values).T
        improved = np.where(q[states, policy] > q.min(axis=1) + 1e-12, q.argmin(axis=1), policy)
        if (improved == policy).all():
            return q
        policy = improved
