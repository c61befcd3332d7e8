"""The tables of what each agent learned on one scenario, and of where that loses."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from aoi_gym.bench.records import Record, terms_of
from aoi_gym.bench.standings import label_of, values
from aoi_gym.report.text import Table, number, situation, threshold_text

_MISTAKES_SHOWN = 3
# A system has two actions, so its mistakes need not store the optimal one.
_OPPOSITES = {"sends": "waits", "waits": "sends"}


def policy_tables(runs_by_agent: Mapping[str, list[Record]]) -> list[Table]:
    """The tables that have any rows. All runs are on one scenario, at one budget."""
    groups = list(runs_by_agent.values())
    tables = [_thresholds_table(groups), _regret_table(groups)]
    return [table for table in tables if table.rows]


def thresholds_right(run: Record) -> bool | None:
    """Whether the run learned the optimal thresholds. None where the optimum is more than those."""
    optimal = run["optimal_thresholds"]
    system = run["system"]
    links_hidden = system.get("information") == "local" and system["packets"] > 1
    # Under limits the optimum sends at random, and with a horizon it has a clock.
    if not optimal or links_hidden or run["objective"].keys() - {"discount"}:
        return None
    if any(isinstance(threshold, dict) for threshold in optimal.values()):
        return None
    return bool(run["threshold_form"] and run["thresholds"].items() <= optimal.items())


def count_true(answers: Iterable[bool | None]) -> str:
    """Words such as "3 of 5", which leave out the unknown answers."""
    known = [answer for answer in answers if answer is not None]
    return f"{sum(known)} of {len(known)}" if known else "–"


def _thresholds_table(groups: Sequence[list[Record]]) -> Table:
    rows = []
    for runs in groups:
        rules = Counter(_learned_rule(run) for run in runs if run["thresholds"])
        if rules:
            lines = [
                f"{count} {'run' if count == 1 else 'runs'}: {rule}"
                for rule, count in rules.most_common()
            ]
            right = count_true(thresholds_right(run) for run in runs)
            rows.append([label_of(runs[0]), "\n".join(lines), right])

    any_run = groups[0][0]
    if rows and any_run["optimal_thresholds"]:
        name = "the optimum" if any_run["optimum_exact"] else "with full information"
        rows.insert(0, [name, _in_words(any_run["optimal_thresholds"]), ""])
    note = (
        "With an update in flight, the age is that update's. A rule holds only roughly if the "
        "policy departs from it in over 0.1% of its choices, and then it is not exactly right."
    )
    return Table("When it sends", ["agent", "rule", "exactly right"], rows, note)


def _learned_rule(run: Record) -> str:
    rule = _in_words(run["thresholds"])
    return rule if run["threshold_form"] else f"{rule} (roughly)"


def _in_words(thresholds: Mapping[str, Any]) -> str:
    """Such as "at once with nothing in flight; from age 2 with 1 update in flight"."""
    rules = []
    for updates, threshold in thresholds.items():
        if not isinstance(threshold, int):
            when = threshold_text(threshold)
        elif threshold > 1:
            when = f"from age {threshold}"
        else:
            when = "at once"
        rules.append(f"{when} with {situation(updates)}")
    return "; ".join(rules)


def _regret_table(groups: Sequence[list[Record]]) -> Table:
    rows = []
    for runs in groups:
        totals = values(runs, "total_regret")
        if len(totals) == len(runs):
            total = fmean(totals)
            rows.append([label_of(runs[0]), number(total, 5), _largest_shares(runs, total)])
    note = "Regret is the cost above the optimum. Each wrong choice is listed with its share of it."
    if not groups[0][0]["optimum_exact"]:
        note += " Here the optimum is that with full information."
    if "limits" in groups[0][0]["objective"]:
        note += " The rest comes from exceeding a limit, or from leaving room under it."
    headings = {"average_cost": "regret per slot", "total_cost": "regret per episode"}
    heading = headings.get(terms_of(groups[0][0]).key, "discounted regret")
    header = ["agent", heading, "the costliest choices"]
    return Table("Where it goes wrong", header, rows, note)


def _largest_shares(runs: list[Record], total: float) -> str:
    """A line for each of the costliest mistakes, with its share of the mean regret."""
    regrets: dict[str, float] = defaultdict(float)
    for run in runs:
        for entry in run["regret"]:
            regrets[_mistake_text(entry)] += float(entry["regret"]) / len(runs)
    costliest = sorted(regrets, key=lambda mistake: -regrets[mistake])[:_MISTAKES_SHOWN]
    lines = [f"{regrets[mistake] / total:.0%}: {mistake}" for mistake in costliest if total]
    return "\n".join(lines) or "none"


def _mistake_text(entry: Mapping[str, Any]) -> str:
    """Such as "waits at age 9, nothing in flight, where the optimum sends"."""
    mistake = entry["mistake"]
    if entry["age"] is not None:
        where = situation(0) if entry["situation"] == "empty" else entry["situation"]
        return f"{mistake} at age {entry['age']}, {where}, where the optimum {_OPPOSITES[mistake]}"
    text = f"{mistake} at {entry['situation']}"
    # Earlier releases did not store a model's optimal action.
    return f"{text}, where the optimum chooses {entry['optimal']}" if "optimal" in entry else text
