"""A shop's stock, where orders take time and demand that finds no stock is lost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.mdp.definition.model import Chance, Chart, Model
from aoi_gym.models import base

MOST_ORDER = 8
# The most units in stock and on their way, together.
MOST_UNITS = 30
MEAN_DEMAND = 5
MOST_DEMAND = 25

# The stock, and then the orders on their way, oldest first.
State = tuple[int, ...]


@dataclass(frozen=True)
class LostSales(Model):
    """How much to order, when an order arrives ``lead`` steps later.

    After Zipkin, "Old and New Methods for Lost-Sales Inventory Systems" (2008), whose optimum for
    the defaults is 4.40.

    ## Actions
    Action i orders i units, from 0 to 8. It is masked if it would bring the stock and the orders
    on their way past 30. Then the demand is met from the stock: it is Poisson with mean 5, and at
    most 25. Last, the oldest order joins the stock.

    ## Observations
    The stock, and the ``lead`` − 1 orders on their way, oldest first. All start at 0.

    ## Cost
    1 for each unit left after the demand, and ``penalty`` for each unit short.

    ## Baselines
    Order up to 16 units, in stock and on their way. For another ``lead``, that is 5·lead + 6.

    Attributes:
        lead: The steps that an order takes. Each further one multiplies the states by about 8.
        penalty: The cost of a unit of demand that is lost.

    Raises:
        InputError: A field is out of range.

    Example:
        >>> from aoi_gym import solve
        >>> from aoi_gym.models import LostSales
        >>> round(solve(LostSales()).average_cost, 2)
        4.4
    """

    lead: int = 2
    penalty: float = 4
    actions = tuple(f"order {units}" for units in range(MOST_ORDER + 1))

    def __post_init__(self) -> None:
        base.check_fields(self, lead=base.whole(20), penalty=base.nonnegative)

    def start(self) -> State:
        return (0,) * self.lead

    def allowed(self, state: State) -> list[bool]:
        return [sum(state) + units <= MOST_UNITS for units in range(MOST_ORDER + 1)]

    def step(self, state: State, action: int, chance: Chance) -> tuple[State, float]:
        stock, arriving, *later = *state, action
        demand = chance.poisson(MEAN_DEMAND, MOST_DEMAND)
        left = max(stock - demand, 0)
        short = max(demand - stock, 0)
        return (left + arriving, *later), left + self.penalty * short

    def baselines(self) -> dict[str, Any]:
        level = min(MEAN_DEMAND * self.lead + 6, MOST_UNITS)

        def order_up_to(observations: Floats) -> Floats:
            return np.clip(level - observations.sum(axis=1), 0, MOST_ORDER)

        return {f"order up to {level}": order_up_to}

    def charts(self) -> list[Chart]:
        stocks = range(MOST_UNITS + 1)
        if self.lead == 1:
            return [Chart("How much to order", "stock", stocks, "", [0], lambda x, _: (x,))]
        older_orders = (MEAN_DEMAND,) * (self.lead - 2)
        chart = Chart(
            title="How much to order" + (", with 5 in each older order" if older_orders else ""),
            x="stock",
            xs=stocks,
            y="latest order",
            ys=range(MOST_ORDER + 1),
            state_at=lambda stock, latest: (stock, *older_orders, latest),
        )
        return [chart]

    def render(self, state: State) -> str:
        stock, *orders = state
        return f"stock {stock}, on their way {orders}\n"
