"""A model's chart as a table. A grid has a row for each y, and −1 where there is no such state."""

from itertools import groupby

import numpy as np

from aoi_gym.arrays import Ints
from aoi_gym.mdp.definition.model import Chart
from aoi_gym.report.text import Table

# In a table, one of these characters stands for each action.
_ACTION_SYMBOLS = "0123456789abcdefghijklmnopqrstuvwxyz"


def thresholds_table(chart: Chart, grids: dict[str, Ints]) -> Table:
    """For two actions: at each y, the least x at which each policy takes the second."""

    def thresholds_in(row: int) -> list[str]:
        return [_threshold_cell(chart, grid[row]) for grid in grids.values()]

    reachable_rows = np.flatnonzero((grids["optimal"] >= 0).any(axis=1)).tolist()
    rows = []
    # Neighbouring values of y with the same thresholds share a line.
    for cells, group in groupby(reachable_rows, thresholds_in):
        ys = [chart.ys[row] for row in group]
        label = f"{ys[0]}–{ys[-1]}" if len(ys) > 1 else str(ys[0])
        rows.append([label, *cells])

    has_star = any(cell.endswith("*") for row in rows for cell in row)
    note = "* The least value that does. Some higher ones do not." if has_star else ""
    return _chart_table(chart, grids, rows, note)


def _threshold_cell(chart: Chart, actions: Ints) -> str:
    """The least x in one row with action 1. It has a star if a higher x has action 0."""
    if 1 not in actions:
        return "never"
    first = int(np.argmax(actions == 1))
    text = str(chart.xs[first]) if 0 in actions[:first] else "at once"
    return text + "*" if 0 in actions[first:] else text


def symbols_table(chart: Chart, grids: dict[str, Ints], action_names: tuple[str, ...]) -> Table:
    """Each grid, with a character for each state, or a number if there are too many actions."""
    symbols = dict(enumerate(_ACTION_SYMBOLS[: len(action_names)]))
    separator = ""
    if len(symbols) < len(action_names):
        taken = np.unique(list(grids.values())).tolist()
        symbols = {action: str(action) for action in taken if action >= 0}
        separator = " "
    width = max(map(len, symbols.values()))

    def line(actions: Ints) -> str:
        return separator.join(symbols.get(action, "·").rjust(width) for action in actions)

    rows = [
        [str(y), *(line(grid[row]) for grid in grids.values())] for row, y in enumerate(chart.ys)
    ]
    key = ", ".join(f"{symbol} is {action_names[action]}" for action, symbol in symbols.items())
    across = f"Across: {chart.x}, from {chart.xs[0]} to {chart.xs[-1]}."
    note = f"{across} {key}, and · is an end or cannot occur."
    return _chart_table(chart, grids, rows, note)


def _chart_table(chart: Chart, grids: dict[str, Ints], rows: list[list[str]], note: str) -> Table:
    if is_one_row(chart):
        return Table(chart.title, list(grids), [row[1:] for row in rows], note)
    return Table(chart.title, [chart.y, *grids], rows, note)


def is_one_row(chart: Chart) -> bool:
    return not chart.y and len(chart.ys) == 1
