"""A cost that no policy of a fleet can beat, and the index policy that comes close to it.

With M channels, ask only that the requests average M a slot, and charge λ ≥ 0 for each. The members
then no longer compete: member i, with the share wᵢ of the weight, solves its own problem with a
price of λ / wᵢ, at an average cost gᵢ(λ). For every λ, no policy of the fleet costs less than

    Σ wᵢ·gᵢ(λ) − M·λ.

That is highest at the price of the limit "M requests a slot", which ``price_search`` finds.

At that λ, a member's *index* is wᵢ times its saving, plus λ: the most that it is worth to ask it
now. The index policy asks the M members with the highest indices above 0. For any policy under
which no member's age grows without end,

    cost − bound  =  the long-run mean of  Σ wᵢ·regretᵢ + λ·(M − sent).

Here regretᵢ is that of member i's action in its priced problem, and sent is the number of
requests in the slot. That varies far less than the cost does.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, weighted_sum
from aoi_gym.exact.fleet.members import Members, Savings
from aoi_gym.exact.price_search import SLACK, find_price
from aoi_gym.fleet.definition import Fleet
from aoi_gym.fleet.policies import ask_highest
from aoi_gym.solution import Solution, SolverOptions, Usage


def find_bound(fleet: Fleet, members: Members, options: SolverOptions) -> Solution:
    """The bound and its price, without a policy."""
    channels = float(fleet.channels)

    def solve(prices: Mapping[str, float]) -> Solution:
        optima = members.optima(prices["send"], options)
        cost = weighted_sum(fleet._shares, optima.costs)
        rate = float(optima.rates.sum())
        return Solution(
            system=fleet,
            average_cost=cost,
            average_age=None,
            request_rate=min(rate, channels),
            thresholds={},
            threshold_form=False,
            policy=None,
            exact=False,
            lower_bound=weighted_sum(fleet._shares, optima.lower_bounds),
            upper_bound=np.inf,
            method="price search",
            iterations=1,
            _usage={"send": Usage(rate, rate)},
            _bound_name="lower bound",
        )

    best = solve({"send": 0.0})
    price, iterations = 0.0, 1
    if not best._usage["send"].keeps(channels, SLACK):
        crossing = find_price(solve, best, "send", channels)
        price, iterations = crossing.price, crossing.iterations
        best = solve({"send": price})
    bound = best.average_cost + price * (best._usage["send"].mean - channels)
    return best._with(
        average_cost=bound,
        lower_bound=bound,
        request_rate=channels if price else best.request_rate,
        prices={"send": price},
        iterations=iterations,
        _size=abs(bound),
    )


@dataclass(frozen=True, eq=False)
class IndexPolicy:
    fleet: Fleet
    price: float
    savings: Savings

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Any:
        indices = self._weighted_savings(observations, action_masks) + self.price
        return ask_highest(self.fleet, np.where(indices > 0, indices, -np.inf), None)

    def excess_costs(self, observations: Floats) -> Floats:
        """Each channel's part of Σ wᵢ·regretᵢ + λ·(M − sent), if it idles or asks each member.

        The shape is (n, 1 + members). A member that may not send has the figure of idling.
        """
        savings, channels = self._weighted_savings(observations, None), self.fleet.channels
        all_idle = np.maximum(savings, 0).sum(axis=1, keepdims=True) / channels + self.price
        indices = np.where(savings > -np.inf, savings + self.price, 0)
        return np.hstack([all_idle, all_idle - indices])

    def _weighted_savings(self, observations: Floats, action_masks: Bools | None) -> Floats:
        may_send = None if action_masks is None else self.fleet._may_send(action_masks)
        return self.fleet._shares * self.savings(self.fleet._by_member(observations), may_send)
