"""Tables as text, and the wording of numbers and policies that all reports share."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

_LATEX_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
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
# What Markdown would read as emphasis, code, HTML, a table's rule, or the middle of a link.
_MARKDOWN_SPECIAL = re.compile(r"([\\`*_|<>&!]|\](?=[(\[]))")

# A number this large, or a cost this small, is written to four significant digits.
_LARGE = 1e7
_SMALL = 1e-3
_RETURN_NAMES = {"average_cost": "average reward", "discounted_cost": "discounted return"}

PENALISED_NOTE = (
    "Over a limit, the gap and the score are penalised: the cost includes twice the limit's price "
    "for each unit of the excess."
)


@dataclass(frozen=True)
class Table:
    """Cells of plain text, which each output format escapes in its own way."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def records(self) -> list[dict[str, str]]:
        """Each row as a dict from heading to cell."""
        return [dict(zip(self.header, row, strict=True)) for row in self.rows]

    def __str__(self) -> str:
        """The whole table as plain text, with its columns aligned."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = ["  ".join(map(str.rjust, cells, widths)) for cells in (self.header, *self.rows)]
        return "\n".join([self.title, *lines, self.note]).rstrip()

    def markdown(self) -> str:
        """The header and the rows, without the title or the note."""
        rule = "|" + "---|" * len(self.header)
        lines = [_markdown_row(self.header), rule, *map(_markdown_row, self.rows)]
        return "\n".join(lines) + "\n"

    def latex(self) -> str:
        """The header and the rows, as a ``tabular`` for the package booktabs."""
        alignment = "l" + "r" * (len(self.header) - 1)
        lines = [
            r"\begin{tabular}{" + alignment + "}",
            r"\toprule",
            _latex_row(self.header),
            r"\midrule",
            *map(_latex_row, self.rows),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"


def _markdown_row(cells: Iterable[str]) -> str:
    one_line_cells = [" ".join(cell.split()) for cell in cells]
    escaped = [_MARKDOWN_SPECIAL.sub(r"\\\1", cell) for cell in one_line_cells]
    return "| " + " | ".join(escaped) + " |"


def _latex_row(cells: Iterable[str]) -> str:
    escapes = str.maketrans(_LATEX_ESCAPES)
    return " & ".join(cell.translate(escapes) for cell in cells) + r" \\"


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """Rows as CSV, with the first row's keys as the header."""
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(rows[0]) if rows else [], lineterminator="\n")
    writer.writerow({name: _csv_cell(name) for name in writer.fieldnames})
    for row in rows:
        writer.writerow({name: _csv_cell(value) for name, value in row.items()})
    return buffer.getvalue()


def _csv_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return value
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    return f"'{value}" if is_formula else value


def number(value: float | None, digits: int = 4) -> str:
    """A number with ``digits`` decimals and a true minus sign, or a dash for None.

    A huge number has four significant digits instead, as in 2e+22. So has a tiny one if ``digits``
    is four or more, which is how costs are printed: 6.9e−13. Scores and percentages are printed
    with fewer decimals, and a tiny one of those rounds to 0.
    """
    if value is None:
        return "–"
    is_tiny_cost = digits >= 4 and 0 < abs(value) < _SMALL
    if is_tiny_cost or abs(value) >= _LARGE or not math.isfinite(value):
        text = f"{value:.4g}"
    else:
        # Adding 0.0 turns −0.0 into 0.0.
        text = f"{round(value, digits) + 0.0:.{digits}f}"
    return text.replace("-", "−")


def percent(value: float) -> str:
    """A share as a percentage: 0.5 is 50.000%."""
    return number(100 * value, 3) + "%"


def heading_of(key: str) -> str:
    """What a table calls one of a result's averages or costs."""
    return "requests/slot" if key == "request_rate" else key.replace("_", " ")


class CostTerms(NamedTuple):
    """How an objective's value is shown. Where rewards were given, that is as a return.

    Attributes:
        key: Its key in JSON, where it is always a cost.
        is_return: Whether rewards were given.
    """

    key: str = "average_cost"
    is_return: bool = False

    @property
    def name(self) -> str:
        return _RETURN_NAMES.get(self.key, "return") if self.is_return else heading_of(self.key)

    @property
    def noun(self) -> str:
        """The name in one word."""
        return self.name.split()[-1] if self.is_return else "cost"

    @property
    def worse(self) -> str:
        """The side of the optimum on which other policies lie."""
        return "below" if self.is_return else "above"

    def shown(self, cost: Any) -> Any:
        """A cost, an array of them or None, with the sign that it is shown with."""
        return 0.0 - cost if self.is_return and cost is not None else cost

    def text(self, cost: float | None) -> str:
        return "no total" if cost is not None and math.isnan(cost) else number(self.shown(cost))


def score_text(score: float | None, standard_error: float | None) -> str:
    """A score, with its error if that shows in its digits."""
    if standard_error and standard_error >= 0.0005:
        return f"{number(score, 3)} ± {number(standard_error, 3)}"
    return number(score, 3)


def situation(updates: int | str) -> str:
    """A key of ``thresholds`` in words. It is text if it was read from JSON."""
    count = int(updates)
    if count == 0:
        return "nothing in flight"
    return "1 update in flight" if count == 1 else f"{count} updates in flight"


def threshold_text(threshold: Any, scale: float = 1) -> str:
    """One value of ``thresholds`` in words.

    Args:
        threshold: An age, None for never, or a mapping to those from the number of slots for which
            the update in flight has been served.
        scale: The length of a slot in another unit, in which the ages are then given.
    """
    if threshold is None:
        return "never"
    if not isinstance(threshold, Mapping):
        return f"{threshold * scale:g}"

    def rule_after(served: int | str) -> str:
        age = threshold[served]
        return "at once" if age == int(served) else threshold_text(age, scale)

    parts = []
    for rule, group in groupby(threshold, rule_after):
        times = [f"{int(served) * scale:g}" for served in group]
        span = f"{times[0]}–{times[-1]}" if len(times) > 1 else times[0]
        parts.append(f"{span}: {rule}")
    unit = "slots" if scale == 1 else "time"
    return f"by {unit} served, " + "; ".join(parts)


def thresholds_text(thresholds: Mapping[Any, Any]) -> str:
    """All of a policy's thresholds on one short line."""
    return ", ".join(
        "varies" if isinstance(threshold, Mapping) else threshold_text(threshold)
        for threshold in thresholds.values()
    )


def objective_text(keywords: Mapping[str, Any]) -> str:
    """Such as "with a discount of 0.9", from stored keywords. Empty if there are none."""
    limits = [f"{name} ≤ {float(most):g}" for name, most in keywords.get("limits", {}).items()]
    parts = [f"with {' and '.join(limits)}"] if limits else []
    if "discount" in keywords:
        parts.append(f"with a discount of {keywords['discount']:.12g}")
    if horizon := float(keywords.get("horizon", 0)):
        steps = f"over {horizon:,.0f} step{'s' * (horizon > 1)}"
        parts.append(steps if horizon < math.inf else "with no time limit")
    return ", ".join(parts)
