"""A benchmark's results as plain data, CSV, Markdown, LaTeX and one HTML page."""

import base64
import io
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure
from PIL import Image

from aoi_gym.bench.figures import curves_figure, ladder_figure, ranking_figure
from aoi_gym.bench.policy_tables import policy_tables, thresholds_right
from aoi_gym.bench.records import Record, is_finished, terms_of
from aoi_gym.bench.standings import Standing, by_budget, common_objective_of, distinct, ladders_of
from aoi_gym.bench.statistics import Estimate
from aoi_gym.bench.tables import Groups, ladder_table, tables_of
from aoi_gym.bench.verdict import main_standing, verdict
from aoi_gym.files import write_atomically
from aoi_gym.report.figures import plain, png
from aoi_gym.report.text import Table, csv_text, objective_text, thresholds_text

# The columns of results.csv, which are also the keys of a run in the JSON output.
_COLUMNS = (
    "scenario",
    "agent",
    "seed",
    "steps",
    "average_cost",
    "average_age",
    "request_rate",
    "optimum",
    "optimum_exact",
    "gap",
    "score",
    "exact",
    "standard_error",
    "threshold_form",
    "thresholds",
    "optimal_thresholds",
    "thresholds_right",
    "seconds",
    "steps_used",
    "over_budget",
    "learning_regret",
    "fallback_share",
    "can_stall",
    "ranked",
    "error",
    "score_error",
    "cost",
    "expected_return",
    "episode_length",
    "end_probability",
    "discount",
    "horizon",
    "limits",
    "usage",
    "feasible",
    "penalised_gap",
    "penalised_score",
)


class Report:
    """The comparison of some runs.

    Args:
        records: The runs, in the order in which to show their scenarios and agents.
        groups: The groups of scenarios that get a summary of their own, if they are complete.
    """

    def __init__(self, records: Sequence[Record], groups: Groups) -> None:
        self._agents = distinct(records, "agent")
        self._scenarios = distinct(records, "scenario")
        self._standings = by_budget(records)
        self._records = [record for standing in self._standings for record in standing.records]
        self._ladders = ladders_of(self._standings)
        self._objective = common_objective_of(self._records)
        self._ladder_tables = (
            [ladder_table(self._ladders, self._objective)] if self._ladders else []
        )
        self._tables_by_budget = {
            standing.steps: tables_of(standing, groups) for standing in self._standings
        }

    @property
    def tables(self) -> list[Table]:
        """Every table that compares agents."""
        tables = list(self._ladder_tables)
        for own_tables in self._tables_by_budget.values():
            tables += own_tables
        return tables

    @property
    def headline_tables(self) -> list[Table]:
        """The first table of each budget, and then the ladder's."""
        return [tables[0] for tables in self._tables_by_budget.values()] + self._ladder_tables

    @property
    def standings(self) -> dict[str, Estimate]:
        """Each ranked agent's summary, at the verdict's budget. The best comes first."""
        if not self._standings:
            return {}
        standing = main_standing(self._standings)
        if gaps := standing.gap_estimates(standing.scenarios):
            return dict(sorted(gaps.items(), key=lambda each: each[1].iqm))
        return dict(sorted(standing.overall.items(), key=lambda each: -each[1].iqm))

    @property
    def verdict(self) -> list[str]:
        """Paragraphs on who won and how sure that is, at the budget that most agents had."""
        if not self._standings:
            return []
        headline, warnings, details = verdict(main_standing(self._standings))
        return [headline, *warnings, details]

    @cached_property
    def failures(self) -> dict[str, str]:
        """The error of each failed run. Its name has the budget if the run had several."""
        budget_counts = Counter(map(_name_of, self._records))
        failures = {}
        for record in self._records:
            if "error" in record:
                name = _name_of(record)
                if budget_counts[name] > 1:
                    name += f", {record['steps']:,} steps"
                failures[name] = record["error"]
        return failures

    def as_dict(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        budgets = [_budget_as_dict(standing) for standing in self._standings]
        # An agent that had several budgets is given by its largest.
        scores: dict[str, Any] = {}
        for budget in budgets:
            scores |= budget["scores"]
            for agent in budget["failed"]:
                scores.pop(agent, None)
        return {
            "runs": [row for row in self.rows if row["error"] is None],
            "scores": scores,
            "budgets": budgets,
            "not_applicable": self.not_applicable,
            "failures": self.failures,
            "objective": self._objective.removeprefix(", "),
        }

    def write(self, folder: Path) -> None:
        """Write results.csv, tables.md, tables.tex, report.html and, with a ladder, ladder.png."""
        tables = self.tables
        markdown = [f"## {table.title}\n\n{table.markdown()}\n{table.note}\n" for table in tables]
        latex = [f"% {table.title}. {table.note}\n{table.latex()}" for table in tables]
        write_atomically(folder / "results.csv", csv_text(self.rows))
        write_atomically(folder / "tables.md", "\n".join(markdown))
        write_atomically(folder / "tables.tex", "\n".join(latex))
        if self._ladders:
            write_atomically(folder / "ladder.png", png(self._ladder_figure))
        else:
            (folder / "ladder.png").unlink(missing_ok=True)
        write_atomically(folder / "report.html", self._html())

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """A row for each run that finished or failed."""
        rows = []
        for standing in self._standings:
            for scenario in standing.scenarios:
                for agent in standing.labels:
                    records = standing.runs(agent, [scenario])
                    records += standing.failures(agent, [scenario])
                    ranked = standing.is_ranked(agent, [scenario])
                    rows += [_row(record, ranked) for record in records]
        return rows

    @cached_property
    def not_applicable(self) -> dict[str, str]:
        return {
            f"{record['scenario']}, {record['agent']}": record["not_applicable"]
            for record in self._records
            if "not_applicable" in record
        }

    @cached_property
    def _ladder_figure(self) -> Figure:
        figure = ladder_figure(self._ladders, self._agents, self._records)
        if self._objective:
            figure.suptitle(plain(f"Scores{self._objective}"), fontsize=11)
        return figure

    def _html(self) -> str:
        sections = [self._scenario_section(scenario) for scenario in self._scenarios]
        versions = {
            f"{package} {version}"
            for record in self._records
            for package, version in record["versions"].items()
        }
        budgets = {standing.steps: self._comparison(standing) for standing in self._standings}
        main_budget = budgets[main_standing(self._standings).steps] if budgets else None
        loader = jinja2.PackageLoader("aoi_gym.bench", "")
        templates = jinja2.Environment(loader=loader, autoescape=True)
        return templates.get_template("report.html.jinja").render(
            run_count=sum(map(is_finished, self._records)),
            failures=self.failures,
            objective=self._objective,
            scenario_count=len(self._scenarios),
            scored_count=len({name for standing in self._standings for name in standing.scored}),
            main_budget=main_budget,
            budgets=budgets.values(),
            ladder=_data_url(self._ladder_figure) if self._ladders else "",
            ladder_tables=self._ladder_tables,
            not_applicable=self.not_applicable,
            scenarios=[section for section in sections if section],
            versions=sorted(versions),
        )

    def _comparison(self, standing: Standing) -> dict[str, Any]:
        return {
            "steps": f"{standing.steps:,}",
            "verdict": verdict(standing),
            "image": _data_url(ranking_figure(standing, self._agents)) if standing.overall else "",
            "tables": self._tables_by_budget[standing.steps],
        }

    def _scenario_section(self, scenario: str) -> dict[str, Any] | None:
        """A scenario in detail: each agent at the verdict's budget, or else at its largest."""
        shown: list[str] = []
        finished: list[Record] = []
        budgets = []
        for standing in main_standing(self._standings), *reversed(self._standings):
            agents = []
            for agent in standing.labels:
                runs = standing.runs(agent, [scenario])
                finished += runs
                if agent not in shown and (runs or standing.failures(agent, [scenario])):
                    agents.append(agent)
            if agents:
                budgets.append(self._budget_section(standing, scenario, agents))
                shown += agents
        if not finished:
            return None
        return {
            "name": scenario,
            "description": ", ".join(
                filter(None, [finished[0]["description"], objective_text(finished[0]["objective"])])
            ),
            "measure": terms_of(finished[0]).name,
            "optimum": _optimum_text(finished[0]),
            "budgets": budgets,
        }

    def _budget_section(
        self, standing: Standing, scenario: str, agents: Sequence[str]
    ) -> dict[str, Any]:
        failure_marks = {}
        runs_by_agent = {}
        for agent in agents:
            if standing.failures(agent, [scenario]):
                failure_marks[standing.labels[agent]] = standing.failure_mark(agent, [scenario])
            else:
                runs_by_agent[agent] = standing.runs(agent, [scenario])

        section: dict[str, Any] = {"steps": f"{standing.steps:,}", "failure_marks": failure_marks}
        if runs_by_agent:
            section["curves"] = _data_url(curves_figure(runs_by_agent, self._agents))
            section["tables"] = policy_tables(runs_by_agent)
        return section


def _name_of(record: Record) -> str:
    return f"{record['scenario']}, {record['agent']}, seed {record['seed']}"


def _row(record: Record, ranked: bool) -> dict[str, Any]:
    row = {name: record.get(name) for name in _COLUMNS}
    row["ranked"] = ranked
    objective = record["objective"]
    row["discount"], row["horizon"] = objective.get("discount"), objective.get("horizon")
    for name, amounts in ("limits", objective.get("limits")), ("usage", record.get("usage")):
        row[name] = amounts and " ".join(f"{key}={amount}" for key, amount in amounts.items())
    if is_finished(record):
        row["cost"] = record[terms_of(record).key]
        row["thresholds"] = thresholds_text(record["thresholds"] or {})
        row["optimal_thresholds"] = thresholds_text(record["optimal_thresholds"] or {})
        row["thresholds_right"] = thresholds_right(record)
        row["seconds"] = round(record["seconds"], 2)
    return row


def _budget_as_dict(standing: Standing) -> dict[str, Any]:
    scores = {
        agent: summary._asdict() | {"steps": standing.steps}
        for agent, summary in standing.overall.items()
    }
    beats = {}
    for agent in standing.ranked:
        rivals = [rival for rival in standing.ranked if rival != agent]
        beats[agent] = {rival: standing.beats(agent, rival) for rival in rivals}
    return {
        "steps": standing.steps,
        "scores": scores,
        "gaps": {
            agent: summary._asdict()
            for agent, summary in standing.gap_estimates(standing.scenarios).items()
        },
        "beats": beats,
        "over_budget": standing.over_budget,
        "failed": standing.failed,
    }


def _optimum_text(run: Record) -> str:
    if run["optimum"] is None:
        return "unknown"
    optimum = terms_of(run).text(float(run["optimum"]))
    return optimum if run["optimum_exact"] else f"{optimum} or more"


def _data_url(figure: Figure) -> str:
    """A figure to embed in the page. With a palette, it takes a third of the room."""
    image = Image.open(io.BytesIO(png(figure, dpi=150))).convert("RGB")
    compressed = io.BytesIO()
    image.quantize(128, dither=Image.Dither.NONE).save(compressed, "png")
    return "data:image/png;base64," + base64.b64encode(compressed.getvalue()).decode()
