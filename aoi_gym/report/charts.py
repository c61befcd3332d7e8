"""A model's policy in words."""

import re
from itertools import groupby
from typing import Any

import numpy as np

from aoi_gym.arrays import Ints
from aoi_gym.exact.model_occupancy import ModelOccupancy
from aoi_gym.exact.model_view import ModelView
from aoi_gym.mdp.checked_policy import has_memory
from aoi_gym.mdp.model import Chart
from aoi_gym.report.text import Table, number
from aoi_gym.solution import Policy

_SHOWN_STATES = 14
_MARKS = "0123456789abcdefghijklmnopqrstuvwxyz"


def policy_tables(view: ModelView, learned: Policy | None = None) -> list[Table]:
    """The optimal policy, and a learned one beside it."""
    if view.solution() is None:
        return []
    policies: dict[str, Policy | None] = {"optimal": None}
    if learned is not None and not has_memory(learned):
        policies = {"learned": learned} | policies
    tables = []
    for chart in view.problem.charts():
        grids = {name: view.chart(chart, policy) for name, policy in policies.items()}
        if (grids["optimal"] >= 0).any():
            two = len(view.actions) == 2
            tables.append(_thresholds(chart, grids) if two else _picture(view, chart, grids))
    return tables or [_by_state(view, policies)]


def _thresholds(chart: Chart, grids: dict[str, Ints]) -> Table:
    def least(actions: Ints) -> str:
        taken = np.flatnonzero(actions == 1)
        if not taken.size:
            return "never"
        text = "at once" if not (actions[: taken[0]] == 0).any() else str(chart.xs[taken[0]])
        return text + "*" * bool((actions[taken[0] :] == 0).any())

    met = [row for row in range(len(chart.ys)) if (grids["optimal"][row] >= 0).any()]
    rows = []
    for cells, alike in groupby(met, lambda row: [least(grid[row]) for grid in grids.values()]):
        ys = [chart.ys[row] for row in alike]
        rows.append([f"{ys[0]}–{ys[-1]}" if len(ys) > 1 else str(ys[0]), *cells])
    marked = any("*" in cell for row in rows for cell in row)
    note = "* The least value that does. Some higher ones do not." * marked
    return Table(chart.title, [chart.y, *grids], rows, note)


def _picture(view: ModelView, chart: Chart, grids: dict[str, Ints]) -> Table:
    def marks(actions: Ints) -> str:
        return "".join(_MARKS[each % len(_MARKS)] if each >= 0 else "·" for each in actions)

    rows = [
        [str(y), *(marks(grid[row]) for grid in grids.values())] for row, y in enumerate(chart.ys)
    ]
    key = ", ".join(f"{mark} is {name}" for mark, name in zip(_MARKS, view.actions, strict=False))
    note = f"Across: {chart.x}, from {chart.xs[0]} to {chart.xs[-1]}. {key}, and · cannot occur."
    return Table(chart.title, [chart.y, *grids], rows, note)


def _by_state(view: ModelView, policies: dict[str, Policy | None]) -> Table:
    numbers, shares = shown_states(view, view.optimal_occupancy())
    columns = [view.actions_at(numbers, policy) for policy in policies.values()]
    rows = [
        [state_label(state), *(view.actions[each[row]] for each in columns), number(shares[row])]
        for row, state in enumerate(view.states_at(numbers))
    ]
    header = ["state", *policies, "share of steps under the optimum"]
    whole = len(numbers) == len(view.choices())
    return Table(f"The action in {'each state' if whole else 'the commonest states'}", header, rows)


def shown_states(view: ModelView, *occupancies: ModelOccupancy) -> tuple[Ints, Any]:
    """The states with a choice that these policies meet most, and their greatest shares."""
    choices, shares = view.choices(), np.zeros(len(view.enumeration.states))
    for each in occupancies:
        if each.numbers is not None:
            np.maximum.at(shares, each.numbers, each.shares)
    numbers = choices[np.argsort(-shares[choices], kind="stable")[:_SHOWN_STATES]]
    numbers = numbers[np.lexsort(view.enumeration.table().observations[numbers].T[::-1])]
    return numbers, shares[numbers]


def state_label(state: Any) -> str:
    fields: dict[str, Any] = getattr(state, "_asdict", dict)()
    text = ", ".join(f"{name}={value}" for name, value in fields.items()) or repr(state)
    return re.sub(r"np\.\w+\((.*?)\)", r"\1", text)[:60]
