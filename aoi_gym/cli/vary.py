"""``aoi-gym solve --vary``: read the grid, call ``sweep``, and print its rows."""

import ast
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Exit

from aoi_gym.cli.options import SystemFlags, parse_value, split_assignment
from aoi_gym.cli.printing import INTERRUPTED, print_json, print_table
from aoi_gym.cli.whole_numbers import with_whole_numbers
from aoi_gym.errors import InputError, check_whole, is_number
from aoi_gym.mdp.definition.model import Model
from aoi_gym.report.text import CostTerms, Table, number

if TYPE_CHECKING:
    from aoi_gym.exact.problems import Problem

_MAX_VALUES = 100_000
_FORMS = "FIELD=FIRST:LAST:COUNT or FIELD=A,B,…, as in --vary mu=0.1:0.9:9"


def run_sweep(
    flags: SystemFlags,
    scenario: str | None,
    assignments: list[str],
    out: Path | None,
    *,
    as_json: bool,
    **solve_keywords: Any,
) -> None:
    """The exit code is that of Ctrl-C if the sweep was cut short, or else 1 if a point failed."""
    grid = _grid(assignments)
    problem = _problem(flags, scenario, grid)
    if isinstance(problem, Model):
        for name, values in grid.items():
            grid[name] = [with_whole_numbers(type(problem), {name: v})[name] for v in values]

    from aoi_gym.exact.problems import view_of
    from aoi_gym.report.sweep import FILES, cost_names, done_rows, interruption, sweep

    rows = sweep(problem, grid, out=out, **solve_keywords)
    done = done_rows(rows)
    how_far = interruption(rows)
    if as_json:
        content = {"system": problem._as_data(), "points": done, "out": out and str(out)}
        print_json(content | {"interrupted": bool(how_far)})
    else:
        terms = CostTerms("total_cost", view_of(problem).has_rewards)
        title = f"The {terms.noun} at each point" + (f" ({how_far})" if how_far else "")
        costs = cost_names(rows[0], grid)
        shown = [row | {name: terms.shown(row[name]) for name in costs} for row in done]
        print_table(_table(title, shown, list(grid), costs))
        files = ", ".join(FILES)
        print(f"These files are in {out}: {files}" if out else f"Add --out DIR to write {files}")
    if how_far:
        raise Exit(INTERRUPTED)
    if "error" in rows[0]:
        raise Exit(1)


def _grid(assignments: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for assignment in assignments:
        name, text = split_assignment("--vary", assignment, _FORMS)
        if not name.startswith("limit."):
            name = name.replace("-", "_")
        if name in grid:
            raise InputError(f"--vary names {name} twice: give all its values at once.")
        grid[name] = _values(assignment, text)
    return grid


def _values(assignment: str, text: str) -> list[Any]:
    parts = [parse_value(part) for part in text.split(":")]
    if len(parts) > 1 and is_number(parts[0]):
        if len(parts) != 3 or not all(map(is_number, parts)):
            raise InputError(f"--vary is {assignment!r}: give {_FORMS}.")
        first, last, count = parts
        count = check_whole(f"The count in --vary {assignment}", count, 2, _MAX_VALUES)
        # Rounded, so that 0.1 + 0.2 reads 0.3.
        values = [float(f"{first + (last - first) * i / (count - 1):.12g}") for i in range(count)]
        is_whole = isinstance(first + last, int) and all(value.is_integer() for value in values)
        return [int(value) for value in values] if is_whole else values
    try:
        return list(ast.literal_eval(f"[{text}]"))
    except (ValueError, SyntaxError, TypeError):
        return [
            math.inf if part.strip() == "inf" else parse_value(part) for part in text.split(",")
        ]


def _problem(flags: SystemFlags, scenario: str | None, grid: dict[str, list[Any]]) -> "Problem":
    """The problem of the flags. A field that they lack takes the first of its values that works."""
    try:
        return flags.problem(scenario)
    except InputError as error:
        failure = error
    fields = {
        name: grid[name] for name in grid if not name.startswith(("limit.", "discount", "horizon"))
    }
    for index in range(max(map(len, fields.values()), default=0)):
        changes = {name: values[index % len(values)] for name, values in fields.items() if values}
        try:
            return replace(flags, changes=flags.changes | changes).problem(scenario)
        except InputError as error:
            failure = error
    raise failure


def _table(title: str, rows: list[dict[str, Any]], varied: list[str], costs: list[str]) -> Table:
    figures = [key for key in rows[0] if key in costs or key.startswith(("usage.", "price."))]
    lines = []
    notes = []
    for row in rows:
        point = [str(row[name]) for name in varied]
        cells = [number(row[key]) for key in figures]
        if row.get("error"):
            cells[0] = "failed" if row["optimum"] is None else cells[0]
            where = ", ".join(map("=".join, zip(varied, point, strict=True)))
            notes.append(f"At {where}: {row['error']}")
        lines.append(point + cells)
    if any(row["optimum"] is not None and row[key] is None for row in rows for key in figures):
        notes.insert(0, "A dash is a baseline that the point lacks, or that exceeds a limit.")
    return Table(title, [*varied, *figures], lines, "\n".join(notes))
