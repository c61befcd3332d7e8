"""The price of one limit.

Charge a price λ for each unit of the limited quantity. A policy then pays its own cost plus λ times
its usage, which is a straight line in λ. The priced optimum is the lowest of those lines, and its
usage falls as λ rises. The limit's price is the λ at which that usage passes the limit.

The search holds one optimum that uses too much and one that does not, and tries the price at which
their lines cross. If nothing is better there, both are optimal, and that price is the answer.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from aoi_gym.errors import ConvergenceError
from aoi_gym.solution import Solution

# A usage may pass its limit by this share, and a policy this much better than another ties with it.
SLACK = 1e-9
_TIE = 1e-11
_MAX_STEPS = 300
_MAX_GROWTH = 1000
_MARGINS = 0, 1e-3, -1e-3


class Crossing(NamedTuple):
    """A limit's price, and two optima at it.

    Attributes:
        name: The limited quantity.
        limit: The most that it may be.
        price: The price.
        above: An optimum that passes the limit.
        below: One that keeps it.
        lower_bound: No policy that keeps the limit costs less.
        iterations: How often the problem was solved.
    """

    name: str
    limit: float
    price: float
    above: Solution
    below: Solution
    lower_bound: float
    iterations: int


def find_price(
    solve: Callable[[Mapping[str, float]], Solution],
    free: Solution,
    name: str,
    limit: float,
) -> Crossing:
    """Search for the price of a limit that some policy can keep.

    Args:
        solve: From prices to the optimum.
        free: The optimum with no price, which passes the limit.
        name: The limited quantity.
        limit: The most that it may be.
    """
    optima = {0.0: free}

    def optimum_at(price: float) -> Solution:
        if price not in optima:
            if len(optima) > _MAX_STEPS:
                raise ConvergenceError(
                    f"The price of the limit on {name} has not settled after {_MAX_STEPS} steps, "
                    f"and is near {price:.6g}: give a looser limit than {limit:.10g}."
                )
            optima[price] = solve({name: price})
        return optima[price]

    def cost(price: float) -> float:
        return optimum_at(price).average_cost

    def usage(price: float) -> float:
        return optimum_at(price)._usage[name].mean

    def keeps(price: float) -> bool:
        return optimum_at(price)._usage[name].keeps(limit, SLACK)

    low = 0.0
    high = (abs(cost(0.0)) or 1) / (free._usage[name].size or 1)
    while not keeps(high):
        # Where the cost is an age, the usage falls about as the root of the price.
        factor = 1.2 * (usage(high) / limit) ** 2 if limit > 0 else 0
        low, high = high, min(max(factor, 4), _MAX_GROWTH) * high

    # A usage that falls in many small steps is close to a power of the price. Aiming a little to
    # each side of the limit then narrows the search far sooner than the crossings would.
    for margin in _MARGINS:
        if min(low, usage(high), limit) <= 0:
            break
        share = math.log(usage(low) / limit) / math.log(usage(low) / usage(high))
        price = low * (high / low) ** share * (1 + margin)
        if low < price < high:
            is_new = usage(price) not in (usage(low), usage(high))
            low, high = (low, price) if keeps(price) else (price, high)
            if not is_new:
                break

    while True:
        price = min(max((cost(high) - cost(low)) / (usage(low) - usage(high)), low), high)
        saving = cost(low) - cost(price) + price * (usage(low) - usage(price))
        if saving <= _TIE * (abs(cost(price)) + price * abs(usage(price))) or price == high:
            break
        low, high = (low, price) if keeps(price) else (price, high)

    # The two optima are best at the price only in the states that each visits, and a mixture visits
    # others. So take the optimum at the price itself, and the nearest one on the limit's far side.
    side = -1 if keeps(price) else 1
    other = price
    step = 1e-7 * (price or high)
    while keeps(other) == keeps(price):
        other = min(max(price + side * step, low), high)
        step *= 30
    lower_bound = optimum_at(price).lower_bound - price * limit
    above, below = (optima[each] for each in sorted([price, other]))
    return Crossing(name, limit, price, above, below, lower_bound, len(optima))
