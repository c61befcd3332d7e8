"""The optimum is right relative to its own size, however widely the costs range."""

import random
from decimal import Decimal, localcontext
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from aoi_gym import System
from aoi_gym.two_way.solvers.optimum import find_optimum

EXTREME_COSTS = [
    {"penalty": "exp:1", "age_cap": 100},
    {"penalty": "deadline:60"},
    {"penalty": "deadline:60", "request_cost": 1e-9},
    {"request_cost": 1e15, "age_cap": 50},
    {"penalty": "exp:1", "request_cost": 1e30, "age_cap": 100},
]


def assert_optimum(system, expected):
    # ``solve`` would go on to seek a sufficient cap, which is slow for such costs.
    solution = find_optimum(system).solution
    assert solution.average_cost == pytest.approx(expected, rel=1e-9, abs=0)
    assert solution.lower_bound <= expected <= solution.upper_bound
    assert solution.upper_bound - solution.lower_bound <= 1e-8 * expected


def renewal_optimum(system, gamma, mu):
    """The best threshold's cost for K = 1, in exact fractions. The penalty is flat from ``top``."""
    top = system.age_cap or 61
    penalties = [Fraction(value) for value in system.penalty_at(np.arange(top + 1))]

    def plus_geometric(distribution, rate):
        total = [Fraction(0)]
        for probability in distribution[:-1]:
            total.append(rate * probability + (1 - rate) * total[-1])
        return total

    delivered_at = plus_geometric([1] + [0] * top, mu)
    costs = [penalties[top]]
    for beta in range(1, top + 1):
        sent_at = [0] * beta + [1 - (1 - mu) ** beta] + delivered_at[beta + 1 :]
        replaced_at = plus_geometric(plus_geometric(sent_at, gamma), mu)
        # A cycle passes an age if it starts at that age or below, and ends above it.
        passes = np.cumsum(delivered_at) - np.cumsum(replaced_at)
        saving = passes @ (penalties[top] - np.array(penalties))
        slots = beta + (1 - mu) ** beta / mu + 1 / gamma
        costs.append(penalties[top] + (Fraction(system.request_cost) - saving) / slots)
    return float(min(costs))


@pytest.mark.slow
@pytest.mark.parametrize("fields", EXTREME_COSTS, ids=str)
def test_extreme_costs_with_one_request_match_the_renewal_formula(fields):
    system = System(0.5, 0.75, **fields)
    assert_optimum(system, renewal_optimum(system, Fraction(1, 2), Fraction(3, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("fields", EXTREME_COSTS, ids=str)
def test_extreme_costs_under_local_information_match_full_where_nothing_is_hidden(fields):
    full = find_optimum(System(1, 0.5, 2, **fields)).solution
    assert_optimum(System(1, 0.5, 2, information="local", **fields), full.average_cost)


def papers_mdp(system):
    """For each state, a list with each allowed action's cost and {next state: probability}."""
    request_hazards = [Decimal(hazard) for hazard in system.request_law.hazards()]
    update_hazards = [Decimal(hazard) for hazard in system.update_law.hazards()]
    penalties = [Decimal(value) for value in system.penalty_at(np.arange(system.age_cap + 1))]

    def outcomes(age, requests, updates, request_served, update_served):
        request_ends = request_hazards[request_served] if requests else 0
        update_ends = update_hazards[update_served] if updates else 0
        for born, delivered in product((0, 1), repeat=2):
            probability = request_ends if born else 1 - request_ends
            probability *= update_ends if delivered else 1 - update_ends
            if probability:
                ages = updates if delivered else (age, *updates)
                ages = tuple(min(one + 1, system.age_cap) for one in ages) + (0,) * born
                request_slots = 0 if born or not requests or system.gamma else request_served + 1
                update_slots = 0 if delivered or not updates or system.mu else update_served + 1
                yield probability, (ages[0], requests - born, ages[1:], request_slots, update_slots)

    states = [(1, 0, (), 0, 0)]
    mdp = []
    for age, requests, updates, *served in states:
        actions = []
        for send in (0, 1) if requests + len(updates) < system.packets else (0,):
            cost = Decimal(system.request_cost) * send
            row = {}
            for probability, target in outcomes(age, requests + send, updates, *served):
                if target not in states:
                    states.append(target)
                number = states.index(target)
                row[number] = row.get(number, 0) + probability
                cost += probability * penalties[target[0]]
            actions.append((cost, row))
        mdp.append(actions)
    return mdp


def discounted_values(chain, discount):
    """Gaussian elimination on sparse rows."""
    costs = [cost for cost, _ in chain]
    rows = [{target: discount * p for target, p in row.items()} for _, row in chain]
    for last in reversed(range(len(rows))):
        leaves = 1 - rows[last].pop(last, Decimal(0))
        rows[last] = {target: p / leaves for target, p in rows[last].items()}
        costs[last] /= leaves
        for source in range(last):
            if last in rows[source]:
                weight = rows[source].pop(last)
                costs[source] += weight * costs[last]
                for target, p in rows[last].items():
                    rows[source][target] = rows[source].get(target, 0) + weight * p
    values = []
    for cost, row in zip(costs, rows, strict=True):
        values.append(cost + sum(p * values[target] for target, p in row.items()))
    return values


def precise_optimum(system):
    """Policy iteration on the paper's state, in 300 digits and with a discount of 1 − 1e-120."""
    with localcontext(prec=300):
        mdp = papers_mdp(system)
        discount = 1 - Decimal("1e-120")
        chain = [actions[-1] for actions in mdp]
        improved = True
        while improved:
            values = discounted_values(chain, discount)
            improved = False
            for state, actions in enumerate(mdp):
                for cost, row in actions:
                    value = cost + discount * sum(p * values[target] for target, p in row.items())
                    if value < values[state] * (1 - Decimal("1e-170")):
                        chain[state] = cost, row
                        improved = True
        optimum = float(values[0] * (1 - discount))
    # Less than this is the cost of the first few slots, which the discount leaves in.
    return optimum if optimum > 1e-80 else 0.0


def extreme_system(seed):
    draw = random.Random(seed)

    def link():
        if draw.random() < 0.5:
            return f"geometric:{draw.choice([1e-3, 0.3, 0.8, 1 - 1e-3, 1 - 1e-6, 1 - 1e-10, 1])}"
        weights = [1, *draw.choices([0, 1, 1e-6, 1e-14], k=draw.randint(0, 2))]
        draw.shuffle(weights)
        return np.array(weights) / sum(weights)

    packets = draw.choice([1, 2, 2, 3])
    cap = draw.randint(3, {1: 12, 2: 7, 3: 5}[packets])
    wide = sorted(10 ** draw.uniform(-15, 15) for _ in range(cap))
    cliff = [0] * (cap // 2) + [1e-10, 1e20]
    return System(
        packets=packets,
        age_cap=cap,
        request_delay=link(),
        update_delay=link(),
        penalty=draw.choice(["exp:1", "exp:8", f"deadline:{cap - 1}", wide, cliff]),
        request_cost=draw.choice([0, 0, 0, 1e-12, 1, 1e6, 1e20]),
    )


@pytest.mark.slow
def test_random_systems_whose_costs_and_probabilities_span_many_orders():
    for seed in range(150):
        system = extreme_system(seed)
        assert_optimum(system, precise_optimum(system))


@pytest.mark.parametrize(
    "system",
    [
        System(1, 1 - 1e-10, 3, 4, penalty="exp:8", request_cost=1e-12),
        System(None, 1 - 1e-10, 2, 8, [0.5, 0.5], penalty="deadline:7"),
        System(1, None, 2, 4, None, [0.5, 0.5], [0, 0, 1e-10, 1e20], 1),
    ],
    ids=str,
)
def test_a_costly_queue_that_the_optimum_avoids_does_not_disturb_it(system):
    assert_optimum(system, precise_optimum(system))
