"""Tables as text, and the wording of numbers and policies that all reports share."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

_LATEX = {letter: "\\" + letter for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "−": "$-$",
    "–": "--",
    "\n": " ",
}


@dataclass(frozen=True)
class Table:
    """Cells of plain text, which each output format escapes in its own way."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def markdown(self) -> str:
        def line(cells: Iterable[str]) -> str:
            return "| " + " | ".join(map(_markdown_text, cells)) + " |\n"

        rule = "|" + "---|" * len(self.header) + "\n"
        return line(self.header) + rule + "".join(map(line, self.rows))

    def latex(self) -> str:
        """A ``tabular`` for the package booktabs."""

        def line(cells: Iterable[str]) -> str:
            escaped = ("".join(_LATEX.get(letter, letter) for letter in cell) for cell in cells)
            return " & ".join(escaped) + " \\\\\n"

        return (
            f"\\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}\n\\toprule\n{line(self.header)}"
            f"\\midrule\n{''.join(map(line, self.rows))}\\bottomrule\n\\end{{tabular}}\n"
        )


def _markdown_text(cell: str) -> str:
    return re.sub(r"([\\`*_|<>&!]|\](?=[(\[]))", r"\\\1", " ".join(cell.split()))


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """Rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def safe(value: Any) -> Any:
        formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if formula or str(value).startswith(("\t", "\r")) else value

    out = io.StringIO()
    writer = csv.DictWriter(out, list(rows[0]) if rows else [], lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: safe(value) for name, value in row.items()} for row in rows)
    return out.getvalue()


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "–"
    if not math.isfinite(value) or abs(value) >= 1e7 or 0 < abs(value) < 1e-3 < digits - 3:
        return f"{value:.4g}".replace("-", "−")
    return f"{round(value, digits) + 0.0:.{digits}f}".replace("-", "−")


def percent(value: float) -> str:
    return number(100 * value, 3) + "%"


def situation(updates: int | str) -> str:
    count = int(updates)
    return f"{count} update{'s' * (count > 1)} in flight" if count else "empty"


def threshold_text(threshold: Any, scale: float = 1) -> str:
    """One entry of ``thresholds``. ``scale`` turns slots into another unit."""
    if threshold is None:
        return "never"
    if not isinstance(threshold, Mapping):
        return f"{threshold * scale:g}"

    def rule(item: tuple[Any, int | None]) -> str:
        served, age = item
        return "at once" if age == int(served) else threshold_text(age, scale)

    parts = []
    for text, items in groupby(threshold.items(), rule):
        served = [f"{int(slots) * scale:g}" for slots, _ in items]
        parts.append(f"{served[0]}{'–' + served[-1] if len(served) > 1 else ''}: {text}")
    return f"by {'slots' if scale == 1 else 'time'} served, " + "; ".join(parts)


def thresholds_text(thresholds: Mapping[Any, Any]) -> str:
    """All of a policy's thresholds on one short line."""
    return ", ".join(
        "varies" if isinstance(each, Mapping) else threshold_text(each)
        for each in thresholds.values()
    )
