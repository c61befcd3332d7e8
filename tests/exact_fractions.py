"""A second method for small MDPs, in exact fractions, which shares no code with the package."""

from fractions import Fraction
from itertools import product


def solve_linear(matrix, right_side):
    """Gauss–Jordan elimination."""
    rows = [[*row, value] for row, value in zip(matrix, right_side, strict=True)]
    for column in range(len(rows)):
        pivot = next(row for row in range(column, len(rows)) if rows[row][column])
        rows[column], rows[pivot] = rows[pivot], rows[column]
        rows[column] = [Fraction(entry) / rows[column][column] for entry in rows[column]]
        for row in range(len(rows)):
            if row != column and (factor := rows[row][column]):
                rows[row] = [a - factor * b for a, b in zip(rows[row], rows[column], strict=True)]
    return [row[-1] for row in rows]


def reachable(chain, start):
    states = [start]
    for state in states:
        states += [after for after, p in enumerate(chain[state]) if p and after not in states]
    return frozenset(states)


def gain_of_chain(chain, costs):
    """The long-run average cost from state 0."""
    reach = {state: reachable(chain, state) for state in reachable(chain, 0)}
    classes = {reach[s] for s in reach if all(s in reach[other] for other in reach[s])}
    gains = {}
    for members in map(sorted, classes):
        balance = [[chain[s][t] - (s == t) for s in members] for t in members[1:]]
        shares = solve_linear([[1] * len(members), *balance], [1] + [0] * len(balance))
        gain = sum(share * Fraction(costs[s]) for share, s in zip(shares, members, strict=True))
        gains |= dict.fromkeys(members, gain)
    if 0 in gains:
        return gains[0]
    transient = sorted(reach.keys() - gains.keys())
    matrix = [[(s == t) - chain[s][t] for t in transient] for s in transient]
    return solve_linear(matrix, [sum(chain[s][t] * gains[t] for t in gains) for s in transient])[0]


def gains_by_policy(weights, costs):
    """The gain of each deterministic policy. ``weights[s][a]`` is a row, up to its sum."""
    rows = [
        [[Fraction(w) / sum(map(Fraction, row)) for w in row] for row in state] for state in weights
    ]
    return {
        policy: gain_of_chain(
            [rows[state][action] for state, action in enumerate(policy)],
            [costs[state][action] for state, action in enumerate(policy)],
        )
        for policy in product(*(range(len(state)) for state in weights))
    }
