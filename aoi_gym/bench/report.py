"""A benchmark's results as CSV, Markdown, LaTeX and one HTML page."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image

from aoi_gym.bench import figures as bench_figures
from aoi_gym.bench import tables as bench_tables
from aoi_gym.bench.standings import Record, Standing, by_budget, distinct, ladders
from aoi_gym.bench.tables import Groups
from aoi_gym.files import write_atomically
from aoi_gym.report.figures import png
from aoi_gym.report.text import Table, csv_text, number, thresholds_text

_COLUMNS = (
    *("scenario", "agent", "seed", "steps", "average_cost", "average_age", "request_rate"),
    *("optimum", "optimum_exact", "gap", "score", "exact", "standard_error", "threshold_form"),
)
_LAST_COLUMNS = "steps_used", "over_budget", "learning_regret", "fallback_share", "can_stall"


@dataclass(frozen=True)
class Summary:
    """The report's main content: as plain data, and as its first tables."""

    data: dict[str, Any]
    scores: list[Table]


def write_report(
    folder: Path, records: list[Record], failures: dict[str, str], groups: Groups
) -> Summary:
    standings, agents = by_budget(records), distinct(records, "agent")
    by_standing = [bench_tables.tables_of(standing, groups) for standing in standings]
    climbs = ladders(standings)
    ladder = [bench_tables.ladder_table(climbs)] if climbs else []
    tables = [*ladder, *(table for each in by_standing for table in each)]
    rows = [
        _row(run)
        for standing in standings
        for name in standing.scenarios
        for agent in standing.labels
        for run in standing.runs(agent, name)
    ]
    skipped = {
        f"{record['scenario']}, {record['agent']}": record["not_applicable"]
        for record in records
        if "not_applicable" in record
    }

    write_atomically(folder / "results.csv", csv_text(rows))
    markdown = (f"## {table.title}\n\n{table.markdown()}\n{table.note}\n" for table in tables)
    write_atomically(folder / "tables.md", "\n".join(markdown))
    latex = (f"% {table.title}. {table.note}\n{table.latex()}" for table in tables)
    write_atomically(folder / "tables.tex", "\n".join(latex))
    parts: list[dict[str, Any]] = []
    if climbs:
        figure = bench_figures.ladder(climbs, agents)
        write_atomically(folder / "ladder.png", png(figure))
        parts.append({"image": _image(figure), "alt": "Score against budget", "tables": ladder})
    else:
        (folder / "ladder.png").unlink(missing_ok=True)
    for standing, own in zip(standings, by_standing, strict=True):
        image = standing.overall and _image(bench_figures.scores(standing, agents))
        parts.append({"image": image, "alt": "Each agent's score", "tables": own})
    pages = jinja2.Environment(loader=jinja2.PackageLoader("aoi_gym.bench", ""), autoescape=True)
    sections = (_section(name, standings, agents) for name in distinct(records, "scenario"))
    page = pages.get_template("report.html.jinja").render(
        runs=len(rows),
        parts=parts,
        failures=failures,
        skipped=skipped,
        scenarios=[section for section in sections if section],
        versions=sorted({f"{k} {v}" for record in records for k, v in record["versions"].items()}),
    )
    write_atomically(folder / "report.html", page)

    budgets = [_budget(standing) for standing in standings]
    # An agent that had several budgets is given by its largest.
    scores = {agent: found for each in budgets for agent, found in each["scores"].items()}
    data = {"runs": rows, "scores": scores, "budgets": budgets, "not_applicable": skipped}
    return Summary(data, [*(own[0] for own in by_standing), *ladder])


def _row(record: Record) -> dict[str, Any]:
    return {
        **{name: record[name] for name in _COLUMNS},
        "thresholds": thresholds_text(record["thresholds"] or {}),
        "optimal_thresholds": thresholds_text(record["optimal_thresholds"] or {}),
        "thresholds_right": bench_tables.thresholds_right(record),
        "seconds": round(record["seconds"], 2),
        **{name: record[name] for name in _LAST_COLUMNS},
    }


def _budget(standing: Standing) -> dict[str, Any]:
    steps, ranked = {"steps": standing.steps}, standing.ranked
    return steps | {
        "scores": {agent: each._asdict() | steps for agent, each in standing.overall.items()},
        "beats": {a: {b: standing.beats(a, b) for b in ranked if b != a} for a in ranked},
        "over_budget": standing.over_budget,
    }


def _section(name: str, standings: list[Standing], agents: list[str]) -> dict[str, Any] | None:
    """A scenario in detail: each agent at the largest budget that it had there."""
    largest = {agent: each for each in standings for agent in each.labels if each.runs(agent, name)}
    budgets = []
    for standing in reversed(standings):
        by_agent = {a: each.runs(a, name) for a, each in largest.items() if each is standing}
        if by_agent:
            first = next(iter(by_agent.values()))[0]
            curves = _image(bench_figures.curves(by_agent, agents))
            tables = bench_tables.scenario_tables(by_agent)
            budgets.append({"steps": f"{standing.steps:,}", "curves": curves, "tables": tables})
    if not budgets:
        return None
    optimum = "unknown"
    if first["optimum"] is not None:
        optimum = number(first["optimum"]) + ("" if first["optimum_exact"] else " or more")
    return {"name": name, "system": first["description"], "optimum": optimum, "budgets": budgets}


def _image(figure: Any) -> str:
    """With a palette, a plot takes a third of the room."""
    out, image = io.BytesIO(), Image.open(io.BytesIO(png(figure, dpi=110))).convert("RGB")
    image.quantize(128, dither=Image.Dither.NONE).save(out, "png")
    return "data:image/png;base64," + base64.b64encode(out.getvalue()).decode()
