"""The tables of the benchmark's report. Each has one budget, and names it in its title."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from statistics import fmean, median
from typing import Any

from aoi_gym.bench.standings import Record, Standing, label_of, values
from aoi_gym.bench.statistics import LEAST_SEEDS, Estimate
from aoi_gym.report.text import Table, number, percent, situation, threshold_text

Groups = Mapping[str, Collection[str]]

_INTERVALS = (
    "Brackets hold intervals that covered the truth at least 90% of the time on resampled real "
    f"scores. There is none with under {LEAST_SEEDS} seeds, or where the seeds all agree."
)


def ladder_table(ladders: dict[str, dict[int, Estimate]]) -> Table:
    budgets = sorted({steps for rungs in ladders.values() for steps in rungs})
    rows = [
        [label, *(_interval(rungs[steps]) if steps in rungs else "–" for steps in budgets)]
        for label, rungs in ladders.items()
    ]
    note = f"Interquartile mean over all runs. {_INTERVALS}"
    return Table("Score by budget", ["agent", *(f"{each:,} steps" for each in budgets)], rows, note)


def tables_of(standing: Standing, groups: Groups) -> list[Table]:
    """The scores come first, or the gaps if no run has a score."""
    scored = any(run.get("score") is not None for run in standing.records)
    tables = [
        *([_scores(standing, groups)] if scored else []),
        _by_scenario(standing, "Gap to the optimum", _gap, "Mean over seeds."),
        *([_beats(standing)] if len(standing.ranked) > 1 else []),
        _by_scenario(
            standing,
            "Regret of learning",
            _learning_regret,
            "What training itself cost above the optimum: the exact regret of every action taken, "
            "summed, and then the mean over seeds.",
        ),
        _runs(standing),
    ]
    at = f" at {standing.steps:,} steps"
    return [Table(table.title + at, table.header, table.rows, table.note) for table in tables]


def thresholds_right(record: Record) -> bool | None:
    """None where the optimum is more than its thresholds."""
    optimal, system = record["optimal_thresholds"], record["system"]
    hidden = system.get("information") == "local" and system["packets"] > 1
    if not optimal or hidden or any(isinstance(each, dict) for each in optimal.values()):
        return None
    return bool(record["threshold_form"] and record["thresholds"].items() <= optimal.items())


def scenario_tables(by_agent: dict[str, list[Record]]) -> list[Table]:
    """What each agent learned on one scenario, and where that loses."""
    thresholds, losses = [], []
    for runs in by_agent.values():
        learned = Counter(
            _in_words(run["thresholds"]) + " (roughly)" * (not run["threshold_form"])
            for run in runs
            if run["thresholds"]
        )
        if learned:
            listed = "\n".join(f"{count} × {text}" for text, count in learned.most_common())
            thresholds.append([label_of(runs[0]), listed, _tally(map(thresholds_right, runs))])
        if len(values(runs, "total_regret")) == len(runs):
            losses.append([label_of(runs[0]), *_losses(runs)])
    if thresholds and runs[0]["optimal_thresholds"]:
        best = "the optimum" if runs[0]["optimum_exact"] else "with full information"
        thresholds.insert(0, [best, _in_words(runs[0]["optimal_thresholds"]), ""])
    note = (
        "The age is the newest sample's, with the request link idle. A policy that is not of "
        "threshold form is shown roughly, by the age at which it has sent half the time."
    )
    tables = [
        Table("When it sends", ["agent", "rule", "exactly right"], thresholds, note),
        Table("Where the regret is lost", ["agent", "per slot", "largest shares"], losses),
    ]
    return [table for table in tables if table.rows]


def _by_scenario(
    standing: Standing, title: str, figure: Callable[[list[Record]], str], note: str
) -> Table:
    def cell(agent: str, scenario: str) -> str:
        runs = standing.runs(agent, scenario)
        if not runs:
            return "–" if standing.applies(agent, scenario) else "does not apply"
        marks = " (over budget)" * any(run["over_budget"] for run in runs)
        marks += " (simulation in doubt)" * any(run.get("doubt") for run in runs)
        return (
            figure(runs) + marks + " (no step counted)" * (set(values(runs, "steps_used")) == {0})
        )

    rows = [[name, *(cell(a, name) for a in standing.labels)] for name in standing.scenarios]
    return Table(title, ["scenario", *standing.labels.values()], rows, note)


def _scores(standing: Standing, groups: Groups) -> Table:
    def summary(label: str, scenarios: Collection[str]) -> list[str]:
        cells = dict.fromkeys(standing.over_budget, "not ranked") | {
            agent: _interval(found) + standing.shortfall(agent, scenarios)
            for agent, found in standing.estimates(scenarios).items()
        }
        return [label, *(cells.get(agent, "–") for agent in standing.labels)]

    note = (
        "0 is the best baseline, such as zero-wait, and 1 the optimum. There is no score where "
        "those are equal, or the optimum is unknown. A scenario has its mean over seeds, and a "
        f"summary the interquartile mean of its runs. {_INTERVALS}"
    )
    if standing.over_budget:
        note += " An agent that overspent by more than 1% is not ranked."
    table = _by_scenario(standing, "Score", lambda runs: number(_mean(runs, "score"), 3), note)
    summaries = [
        summary(f"group: {label}", members)
        for label, members in groups.items()
        if set(members) < set(standing.scenarios)
    ]
    rows = [*table.rows, *summaries, summary("all scenarios", standing.scenarios)]
    return Table(table.title, table.header, rows, note)


def _beats(standing: Standing) -> Table:
    agents, labels = standing.ranked, standing.labels
    rows = [[labels[a], *(number(standing.beats(a, rival), 2) for rival in agents)] for a in agents]
    note = (
        "The chance that a run of the row's agent costs less than one of the column's, on a "
        "scenario that both ran, picked at random. A tie counts half."
    )
    return Table("Chance of beating", ["agent", *(labels[a] for a in agents)], rows, note)


def _gap(runs: list[Record]) -> str:
    marks = "" if all(run["exact"] for run in runs) else " (simulated)"
    gap = _mean(runs, "gap")
    if gap is None:
        return f"no optimum; cost {number(_mean(runs, 'average_cost'))}{marks}"
    return percent(gap) + marks + ("" if runs[0]["optimum_exact"] else " (to a lower bound)")


def _learning_regret(runs: list[Record]) -> str:
    regret = _mean(runs, "learning_regret")
    return "–" if regret is None else f"{regret:,.0f}"


def _runs(standing: Standing) -> Table:
    rows = []
    for agent, label in standing.labels.items():
        if runs := standing.runs(agent):
            used, fallback = values(runs, "steps_used"), _mean(runs, "fallback_share")
            rows.append(
                [
                    label,
                    f"{len(runs)}",
                    f"{max(used):,.0f}" if len(used) == len(runs) else "not counted",
                    f"{median(values(runs, 'seconds')):.1f}",
                    number(min(values(runs, "score"), default=None), 3),
                    _tally(map(thresholds_right, runs)),
                    _tally(run["can_stall"] for run in runs),
                    "–" if fallback is None else percent(fallback),
                ]
            )
    header = [
        *("agent", "runs", "most steps used", "median seconds", "lowest score"),
        *("thresholds right", "can stall", "fallback decides"),
    ]
    note = (
        "Thresholds are right if the policy has threshold form and they equal the optimum's. A "
        "policy can stall if some state leads it to stop sending for good. The last column is the "
        "share of the final policy's choices that its rule for unfamiliar states makes."
    )
    return Table("Runs", header, rows, note)


def _losses(runs: list[Record]) -> tuple[str, str]:
    total = fmean(values(runs, "total_regret"))
    by_place: dict[str, float] = defaultdict(float)
    for run in runs:
        for loss in run["regret"]:
            age = f"age {loss['age']}, " if loss["age"] is not None else ""
            by_place[f"{loss['mistake']} at {age}{loss['situation']}"] += loss["regret"] / len(runs)
    worst = sorted(by_place, key=lambda place: -by_place[place])[:3]
    shares = "\n".join(f"{by_place[place] / total:.0%} {place}" for place in worst)
    return number(total, 5), shares or "none"


def _in_words(thresholds: Mapping[str, Any]) -> str:
    def rule(threshold: Any) -> str:
        if isinstance(threshold, int):
            return f"from age {threshold}" if threshold > 1 else "at once"
        return threshold_text(threshold)

    return "; ".join(
        f"{rule(each)} {'with' if int(updates) else 'when'} {situation(updates)}"
        for updates, each in thresholds.items()
    )


def _interval(found: Estimate) -> str:
    if found.low is None or found.high is None:
        return number(found.iqm, 3)
    # Rounded outwards, so that a narrow interval does not read as none.
    low, high = math.floor(1000 * found.low) / 1000, math.ceil(1000 * found.high) / 1000
    return f"{number(found.iqm, 3)} [{number(low, 3)}, {number(high, 3)}]"


def _mean(runs: list[Record], name: str) -> float | None:
    found = values(runs, name)
    return sum(found) / len(found) if found else None


def _tally(answers: Any) -> str:
    known = [each for each in answers if each is not None]
    return f"{sum(known)} of {len(known)}" if known else "–"
