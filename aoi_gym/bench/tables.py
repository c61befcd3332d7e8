"""The tables that compare agents. All but the ladder's have one budget, which the title names."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from statistics import median

from aoi_gym.bench.policy_tables import count_true, thresholds_right
from aoi_gym.bench.records import Record
from aoi_gym.bench.standings import NOT_RANKED, Ladder, Standing, distinct, mean_cost_words, values
from aoi_gym.bench.statistics import LEAST_SEEDS, Estimate
from aoi_gym.report.text import PENALISED_NOTE, Table, number, percent

# The names of the scenarios in each group.
Groups = Mapping[str, Collection[str]]

_INTERVALS_NOTE = (
    "Brackets hold the range in which more seeds would put the figure, nine times in ten or more. "
    f"There is none with under {LEAST_SEEDS} seeds, or where the seeds all agree."
)
_FAILURES_NOTE = (
    "An agent with a failed run is not ranked on that scenario, nor in a summary that covers it."
)


def ladder_table(ladders: Sequence[Ladder], objective: str) -> Table:
    def cell(ladder: Ladder, steps: int) -> str:
        if steps in ladder.failure_marks:
            return _unranked(ladder.failure_marks[steps])
        if steps in ladder.estimates:
            return interval_text(ladder.estimates[steps])
        return "–"

    budgets = sorted({steps for ladder in ladders for steps in ladder.budgets})
    header = ["agent", *(f"{steps:,} steps" for steps in budgets)]
    rows = [[ladder.label, *(cell(ladder, steps) for steps in budgets)] for ladder in ladders]
    note = f"Interquartile mean over all runs that have a score. {_INTERVALS_NOTE}"
    return Table(f"Score by budget{objective}", header, rows, note)


def tables_of(standing: Standing, groups: Groups) -> list[Table]:
    """The tables of one budget. The scores come first, or the gaps if no run has a score."""
    tables = []
    if standing.scored:
        tables.append(_score_table(standing, groups))
    tables.append(_gap_table(standing, groups))
    if len(standing.ranked) > 1:
        tables.append(_beating_table(standing))
    regret_note = (
        "What training itself cost above the optimum: the exact regret of every action taken, "
        "summed, and then the mean over seeds."
    )
    if any(record.get("learning_regret") is not None for record in standing.records):
        tables.append(_by_scenario(standing, "Regret of learning", _mean_regret, regret_note))
    tables.append(_runs_table(standing))
    ending = f"at {standing.steps:,} steps{standing.common_objective}"
    return [replace(table, title=f"{table.title} {ending}") for table in tables]


def _by_scenario(
    standing: Standing, title: str, figure_of: Callable[[list[Record]], str], note: str
) -> Table:
    """A row for each scenario and a column for each agent, with a figure of its runs there."""

    def cell(agent: str, scenario: str) -> str:
        failure_mark = standing.failure_mark(agent, [scenario])
        if failure_mark:
            return _unranked(failure_mark)
        runs = standing.runs(agent, [scenario])
        if runs:
            return figure_of(runs) + _remarks(runs)
        return "–" if standing.applies(agent, scenario) else "does not apply"

    bounded = _bounded_scenarios(standing)
    rows = []
    for scenario, words in standing.objectives.items():
        label = scenario if words in standing.common_objective else f"{scenario}, {words}"
        if scenario in bounded:
            label += " (to a lower bound)"
        rows.append([label, *(cell(agent, scenario) for agent in standing.labels)])
    return Table(title, ["scenario", *standing.labels.values()], rows, note)


def _bounded_scenarios(standing: Standing) -> list[str]:
    """Those whose gaps and scores are against a lower bound, and not the optimum itself."""
    bounded = [
        record
        for record in standing.records
        if record.get("gap") is not None and not record["optimum_exact"]
    ]
    return distinct(bounded, "scenario")


def _remarks(runs: list[Record]) -> str:
    remarks = ""
    if any(run["over_budget"] for run in runs):
        remarks += " (over budget)"
    if starving := sum(bool(run.get("starved") and run["doubt"]) for run in runs):
        remarks += f" ({starving} of {len(runs)} runs starve a member)"
    elif any(run.get("doubt") for run in runs):
        remarks += " (unreliable simulation)"
    if set(values(runs, "steps_used")) == {0}:
        remarks += " (no step counted)"
    return remarks


def _score_table(standing: Standing, groups: Groups) -> Table:
    note = (
        "0 is the best baseline, such as zero-wait, and 1 the optimum. There is no score where "
        "those cannot be told apart, or one is unknown. A scenario has its mean over seeds, and a "
        "summary the mean of the middle half of its runs that have a score (the interquartile "
        f"mean). {_INTERVALS_NOTE}"
    )
    if scenarios := ", ".join(_bounded_scenarios(standing)):
        note += f" On {scenarios}, 1 is a lower bound on the optimum, which may be out of reach."
    if standing.has_limits:
        note += f" {PENALISED_NOTE}"
    if standing.over_budget:
        note += " An agent that overspent by more than 1% is not ranked."
    if standing.failed:
        note += f" {_FAILURES_NOTE}"
    table = _by_scenario(standing, "Score", _mean_score, note)

    summaries = [
        [name, *_summary_cells(standing, members, standing.estimates(members), interval_text)]
        for name, members in _summarised(standing, groups).items()
    ]
    return replace(table, rows=[*table.rows, *summaries])


def _gap_table(standing: Standing, groups: Groups) -> Table:
    summaries = [
        [name, *_summary_cells(standing.by_gap, members, estimates, gap_interval_text)]
        for name, members in _summarised(standing, groups).items()
        if (estimates := standing.gap_estimates(members))
    ]
    note = "Mean over seeds."
    if summaries:
        note += (
            " Where there is no score, a summary is the mean of the middle half of the gaps (the "
            f"interquartile mean). {_INTERVALS_NOTE}"
        )
    if standing.has_limits:
        note += f" {PENALISED_NOTE}"
    table = _by_scenario(standing, "Gap to the optimum", _mean_gap, note)
    return replace(table, rows=[*table.rows, *summaries])


def _summarised(standing: Standing, groups: Groups) -> Groups:
    """The name and the scenarios of each row that sums several up."""
    return {
        f"group: {name}": members
        for name, members in groups.items()
        if set(members) < set(standing.scenarios)
    } | {"all scenarios": standing.scenarios}


def _summary_cells(
    standing: Standing,
    scenarios: Collection[str],
    estimates: Mapping[str, Estimate],
    text: Callable[[Estimate], str],
) -> list[str]:
    cells = []
    for agent in standing.labels:
        if agent in estimates:
            cells.append(text(estimates[agent]) + standing.coverage_note(agent, scenarios))
        elif standing.is_ranked(agent, scenarios):
            cells.append("–")
        else:
            cells.append(NOT_RANKED)
    return cells


def _beating_table(standing: Standing) -> Table:
    ranked = standing.ranked
    rows = []
    for agent in ranked:
        cells = [number(standing.beats(agent, rival), 2) for rival in ranked]
        rows.append([standing.labels[agent], *cells])
    for agent in standing.failed:
        rows.append([_marked_label(standing, agent), *[NOT_RANKED] * len(ranked)])
    header = ["agent", *(standing.labels[agent] for agent in ranked)]
    note = (
        "The probability that a run of the row's agent costs less than one of the column's, on a "
        "scenario that both ran, picked at random. A tie counts half."
    )
    return Table("Probability of beating", header, rows, note)


def _runs_table(standing: Standing) -> Table:
    header = [
        "agent",
        "runs",
        "most steps used",
        "median seconds",
        "lowest score",
        "thresholds right",
        "can stall",
        "unfamiliar states",
    ]
    rows = []
    for agent in standing.labels:
        if standing.runs(agent):
            rows.append([_marked_label(standing, agent), *_runs_cells(standing, agent)])
        elif agent in standing.failed:
            rows.append([_marked_label(standing, agent), "0", *["–"] * (len(header) - 2)])
    note = (
        "Thresholds are right if the policy sends from the same ages as the optimum. A policy can "
        "stall if some state leads it to stop sending for good. The last column is the share of "
        "its choices that are in states which training seldom met, where a fixed rule decides."
    )
    if standing.failed:
        note += " The figures are of the runs that finished."
    return Table("Runs", header, rows, note)


def _runs_cells(standing: Standing, agent: str) -> list[str]:
    runs = standing.runs(agent)
    steps_used = values(runs, "steps_used")
    lowest_score = min(values(runs, "score"), default=None)
    fallback_share = _mean(runs, "fallback_share")
    return [
        f"{len(runs)}",
        f"{max(steps_used):,.0f}" if len(steps_used) == len(runs) else "not counted",
        f"{median(values(runs, 'seconds')):.1f}",
        NOT_RANKED if agent in standing.failed else number(lowest_score, 3),
        count_true(thresholds_right(run) for run in runs),
        count_true(run["can_stall"] for run in runs),
        "–" if fallback_share is None else percent(fallback_share),
    ]


def _marked_label(standing: Standing, agent: str) -> str:
    if agent in standing.failed:
        return f"{standing.labels[agent]} ({standing.failure_mark(agent)})"
    return standing.labels[agent]


def _unranked(failure_mark: str) -> str:
    return f"{NOT_RANKED}: {failure_mark}"


def _mean_score(runs: list[Record]) -> str:
    return number(_mean(runs, "score"), 3)


def _mean_gap(runs: list[Record]) -> str:
    gap = _mean(runs, "gap")
    if gap is None:
        noun, figure = mean_cost_words(runs)
        text = f"no optimum; {noun} {figure}"
    else:
        text = percent(gap)
    if not all(run["exact"] for run in runs):
        text += " (simulated)"
    return text


def _mean_regret(runs: list[Record]) -> str:
    regret = _mean(runs, "learning_regret")
    return "–" if regret is None else f"{regret:,.0f}"


def _mean(runs: list[Record], name: str) -> float | None:
    figures = values(runs, name)
    return sum(figures) / len(figures) if figures else None


def interval_text(summary: Estimate) -> str:
    if summary.low is None or summary.high is None:
        return number(summary.iqm, 3)
    # Rounded outwards, so that a narrow interval does not read as none.
    low = math.floor(1000 * summary.low) / 1000
    high = math.ceil(1000 * summary.high) / 1000
    return f"{number(summary.iqm, 3)} [{number(low, 3)}, {number(high, 3)}]"


def gap_interval_text(summary: Estimate) -> str:
    if summary.low is None or summary.high is None:
        return percent(summary.iqm)
    return f"{percent(summary.iqm)} [{percent(summary.low)}, {percent(summary.high)}]"
