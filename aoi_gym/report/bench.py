"""A benchmark's results as CSV, Markdown, LaTeX and one HTML page."""

import base64
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median
from typing import Any

import jinja2

from aoi_gym.files import write_atomically
from aoi_gym.report import bench_figures
from aoi_gym.report.bench_figures import Record
from aoi_gym.report.figures import png
from aoi_gym.report.statistics import Estimate, estimate, interquartile_mean
from aoi_gym.report.text import Table, csv_text, number, percent, thresholds_text
from aoi_gym.two_way.system_file import system_from_dict

_CSV_COLUMNS = (
    *("scenario", "agent", "seed", "steps", "average_cost", "average_age", "request_rate"),
    *("optimum", "optimum_exact", "gap", "score", "exact", "standard_error", "threshold_form"),
)
# Runs by scenario, then by agent.
Grouped = dict[str, dict[str, list[Record]]]


@dataclass(frozen=True)
class Summary:
    rows: list[dict[str, Any]]
    overall: dict[str, dict[str, Any]]
    scores: Table


def write_report(
    folder: Path,
    records: list[Record],
    failures: dict[str, str],
    groups: Mapping[str, Mapping[str, Any]],
) -> Summary:
    grouped: Grouped = defaultdict(lambda: defaultdict(list))
    for record in records:
        grouped[record["scenario"]][record["agent"]].append(record)
    agents = list(dict.fromkeys(record["agent"] for record in records))
    overall = _estimates(grouped, agents)
    scores = _scores_table(grouped, agents, groups)
    tables = [scores, _gaps_table(grouped, agents), _budgets_table(records, agents)]
    rows = [
        _row(run) for by_agent in grouped.values() for runs in by_agent.values() for run in runs
    ]

    write_atomically(folder / "results.csv", csv_text(rows))
    markdown = (f"## {table.title}\n\n{table.markdown()}\n{table.note}\n" for table in tables)
    write_atomically(folder / "tables.md", "\n".join(markdown))
    latex = (f"% {table.title}. {table.note}\n{table.latex()}" for table in tables)
    write_atomically(folder / "tables.tex", "\n".join(latex))
    pages = jinja2.Environment(loader=jinja2.PackageLoader("aoi_gym.report", ""), autoescape=True)
    page = pages.get_template("bench.html.jinja").render(
        runs=len(records),
        tables=tables,
        failures=failures,
        overall=_image(bench_figures.scores(overall)) if overall else None,
        scenarios=[_section(name, by_agent, agents) for name, by_agent in grouped.items()],
        versions=sorted({f"{k} {v}" for record in records for k, v in record["versions"].items()}),
    )
    write_atomically(folder / "report.html", page)
    return Summary(rows, {agent: each._asdict() for agent, each in overall.items()}, scores)


def _row(record: Record) -> dict[str, Any]:
    return {name: record[name] for name in _CSV_COLUMNS} | {
        "thresholds": thresholds_text(record["thresholds"]),
        "optimal_thresholds": thresholds_text(record["optimal_thresholds"]),
        "thresholds_right": _thresholds_right(record),
        "seconds": round(record["seconds"], 2),
    }


def _thresholds_right(record: Record) -> bool | None:
    """None where the optimum is more than its thresholds."""
    optimal, system = record["optimal_thresholds"], record["system"]
    hidden = system["information"] == "local" and system["packets"] > 1
    if hidden or any(isinstance(each, dict) for each in optimal.values()):
        return None
    return bool(record["threshold_form"] and record["thresholds"].items() <= optimal.items())


def _estimates(grouped: Grouped, agents: list[str]) -> dict[str, Estimate]:
    found = {}
    for agent in agents:
        scored = [
            [float(run["score"]) for run in runs]
            for by_agent in grouped.values()
            if (runs := by_agent.get(agent)) and runs[0]["score"] is not None
        ]
        if scored:
            found[agent] = estimate(scored)
    return found


def _scores_table(
    grouped: Grouped, agents: list[str], groups: Mapping[str, Mapping[str, Any]]
) -> Table:
    def summary(label: str, part: Grouped) -> list[str]:
        cells = {
            agent: number(iqm, 3)
            + ("" if low is None else f" [{number(low, 3)}, {number(high, 3)}]")
            for agent, (iqm, low, high) in _estimates(part, agents).items()
        }
        return [label, *(cells.get(agent, "–") for agent in agents)]

    def cell(runs: list[Record] | None) -> str:
        if not runs or runs[0]["score"] is None:
            return "–"
        return number(interquartile_mean([float(run["score"]) for run in runs]), 3)

    rows = [[name, *(cell(runs.get(agent)) for agent in agents)] for name, runs in grouped.items()]
    for label, members in groups.items():
        if members.keys() < grouped.keys():
            rows.append(summary(f"group: {label}", {name: grouped[name] for name in members}))
    rows.append(summary("all scenarios", grouped))
    note = (
        "Interquartile mean over runs: 0 is the best zero-wait policy, and 1 the optimum. Brackets "
        "hold 95% stratified bootstrap intervals. There is no score where zero-wait is optimal."
    )
    return Table("Score", ["scenario", *agents], rows, note)


def _gaps_table(grouped: Grouped, agents: list[str]) -> Table:
    def cell(runs: list[Record] | None) -> str:
        if not runs:
            return "–"
        marks = "" if all(run["exact"] for run in runs) else " (simulated)"
        marks += "" if runs[0]["optimum_exact"] else " (to a lower bound)"
        return percent(interquartile_mean([float(run["gap"]) for run in runs])) + marks

    rows = [[name, *(cell(runs.get(agent)) for agent in agents)] for name, runs in grouped.items()]
    return Table(
        "Gap to the optimum", ["scenario", *agents], rows, "Interquartile mean over seeds."
    )


def _budgets_table(records: list[Record], agents: list[str]) -> Table:
    rows = []
    for agent in agents:
        runs = [record for record in records if record["agent"] == agent]
        lowest = min(
            (float(run["score"]) for run in runs if run["score"] is not None), default=None
        )
        right = [each for each in map(_thresholds_right, runs) if each is not None]
        seconds = median(run["seconds"] for run in runs)
        cells = f"{len(runs)}", f"{runs[0]['steps']:,}", f"{seconds:.0f}", number(lowest, 3)
        rows.append([agent, *cells, f"{sum(right)} of {len(right)}"])
    header = ["agent", "runs", "env steps", "median seconds", "lowest score", "thresholds right"]
    note = "Thresholds are right if the policy has threshold form and they equal the optimum's."
    return Table("Runs", header, rows, note)


def _section(name: str, by_agent: dict[str, list[Record]], agents: list[str]) -> dict[str, Any]:
    first = next(iter(by_agent.values()))[0]
    thresholds, losses = [], []
    for agent, runs in by_agent.items():
        learned = Counter(
            f"({thresholds_text(run['thresholds'])}){'' if run['threshold_form'] else '*'}"
            for run in runs
        )
        right = [_thresholds_right(run) for run in runs]
        tally = "–" if None in right else f"{right.count(True)} of {len(runs)}"
        listed = ";  ".join(f"{text} × {count}" for text, count in learned.most_common())
        thresholds.append(
            [agent, listed, f"({thresholds_text(first['optimal_thresholds'])})", tally]
        )
        losses.append([agent, *_losses(runs)])
    note = (
        "The least age that sends, with 0, 1, … updates in flight. * marks a policy that is not of "
        "threshold form, shown by the age at which it has sent half the time."
    )
    return {
        "name": name,
        "system": str(system_from_dict(first["system"])),
        "optimum": number(first["optimum"]) + ("" if first["optimum_exact"] else " or more"),
        "curves": _image(bench_figures.curves(by_agent, agents)),
        "tables": [
            Table("Thresholds", ["agent", "learned", "optimal", "exactly right"], thresholds, note),
            Table("Where the regret is lost", ["agent", "per slot", "largest shares"], losses),
        ],
    }


def _losses(runs: list[Record]) -> tuple[str, str]:
    total = fmean(run["total_regret"] for run in runs)
    by_place: dict[str, float] = defaultdict(float)
    for run in runs:
        for loss in run["regret"]:
            place = f"{loss['mistake']} at age {loss['age']}, {loss['situation']}"
            by_place[place] += loss["regret"] / len(runs)
    worst = sorted(by_place, key=lambda place: -by_place[place])[:3]
    shares = "\n".join(f"{by_place[place] / total:.0%} {place}" for place in worst)
    return number(total, 5), shares or "none"


def _image(figure: Any) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure, dpi=110)).decode()
