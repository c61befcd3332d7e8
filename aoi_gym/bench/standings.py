"""A benchmark's runs, sorted by budget: agents are compared only where they had the same one.

Leaving out a failed run would flatter its agent, and so would leaving out the scenario on which it
failed. So an agent with a failed run has no figure on that scenario, nor in any summary that covers
the scenario.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aoi_gym.bench.records import Record, is_finished, terms_of
from aoi_gym.bench.statistics import Estimate, estimate, probability_of_beating
from aoi_gym.report.text import objective_text

NOT_RANKED = "not ranked"


def values(runs: Iterable[Record], name: str) -> list[float]:
    """A figure of each run that has it. A file holds infinity as text."""
    return [float(run[name]) for run in runs if run[name] is not None]


def costs(runs: Iterable[Record]) -> list[float]:
    """Each run's cost, with any penalty. One that has no total counts as infinite."""
    figures = (
        float(run["penalised_cost" if _has_limits(run) else terms_of(run).key]) for run in runs
    )
    return [math.inf if math.isnan(figure) else figure for figure in figures]


def mean_cost_words(runs: Sequence[Record]) -> tuple[str, str]:
    """A noun and a figure. It is the mean return if all the runs are on problems with rewards."""
    terms = terms_of(runs[0])
    terms = terms._replace(is_return=all(terms_of(run).is_return for run in runs))
    return terms.noun, terms.text(sum(costs(runs)) / len(runs))


def label_of(record: Record) -> str:
    """What a report calls the record's agent."""
    if record["knows_form"]:
        return f"{record['agent']} (knows the form)"
    return record["agent"]


def distinct(records: Iterable[Record], name: str) -> list[Any]:
    """The values of one key, each once, in the order in which they first appear."""
    return list(dict.fromkeys(record[name] for record in records))


def with_partial_refusals_failed(records: Sequence[Record]) -> list[Record]:
    """The records, with an error for each ``NotApplicableError`` that other seeds did not raise."""

    def case_of(record: Record) -> tuple[str, str, int]:
        return record["agent"], record["scenario"], record["steps"]

    applicable = {case_of(record) for record in records if "not_applicable" not in record}
    checked = []
    for record in records:
        if "not_applicable" in record and case_of(record) in applicable:
            record = record.copy()
            reason = record.pop("not_applicable")
            record["error"] = f"NotApplicableError on some seeds only: {reason}"
        checked.append(record)
    return checked


def _has_limits(record: Record) -> bool:
    return "limits" in record["objective"]


def common_objective_of(records: Sequence[Record]) -> str:
    """The words that hold for all these runs, after a comma. There may be none."""
    distinct_words = {objective_text(record["objective"]) for record in records}
    if len(distinct_words) > 1:
        return ", under limits" if all(map(_has_limits, records)) else ""
    return f", {distinct_words.pop()}" if any(distinct_words) else ""


def _without_partial_scores(records: Sequence[Record]) -> list[Record]:
    """A scenario has no score unless all its runs have one, so that none is left out unseen."""
    unscored = {
        record["scenario"] for record in records if is_finished(record) and record["score"] is None
    }
    return [
        record | {"score": None} if record["scenario"] in unscored else record for record in records
    ]


@dataclass(frozen=True)
class Standing:
    """All records at one budget, with those of failed runs and of agents that do not apply."""

    steps: int
    records: list[Record]

    @cached_property
    def scenarios(self) -> list[str]:
        return distinct(self.records, "scenario")

    @cached_property
    def objectives(self) -> dict[str, str]:
        """Each scenario's objective in words. The problem's own has none."""
        return {each["scenario"]: objective_text(each["objective"]) for each in self.records}

    @cached_property
    def common_objective(self) -> str:
        return common_objective_of(self.records)

    @property
    def has_limits(self) -> bool:
        return any(map(_has_limits, self.records))

    @cached_property
    def scored(self) -> list[str]:
        """The scenarios that have a score."""
        return [
            scenario
            for scenario in self.scenarios
            if any(self.scores(agent, [scenario]) for agent in self.labels)
        ]

    @cached_property
    def labels(self) -> dict[str, str]:
        """What to call each agent."""
        return {record["agent"]: label_of(record) for record in self.records}

    @cached_property
    def over_budget(self) -> list[str]:
        """The agents that overspent in some run."""
        return distinct((record for record in self.records if record.get("over_budget")), "agent")

    @cached_property
    def failed(self) -> dict[str, list[str]]:
        """Each agent that has a failed run, with the scenarios on which it has one."""
        return {
            agent: distinct(self.failures(agent), "scenario")
            for agent in self.labels
            if self.failures(agent)
        }

    @cached_property
    def ranked(self) -> list[str]:
        """The agents that are compared over all scenarios."""
        return [agent for agent in self.labels if self.is_ranked(agent) and self.runs(agent)]

    @cached_property
    def overall(self) -> dict[str, Estimate]:
        return self.estimates(self.scenarios)

    @cached_property
    def by_gap(self) -> "Standing":
        """The same runs, with 1 − gap as their score. That ranks them where they have none."""

        def score(run: Record) -> float | None:
            if run["gap"] is None:
                return None
            # A policy that has no total counts as infinitely bad.
            return -math.inf if math.isnan(gap := float(run["gap"])) else 1 - gap

        records = [
            each | {"score": score(each)} if is_finished(each) else each for each in self.records
        ]
        return Standing(self.steps, _without_partial_scores(records))

    def gap_estimates(self, scenarios: Collection[str]) -> dict[str, Estimate]:
        """As ``estimates``, of the gaps. There are none unless each scenario has gaps alone."""
        if any(each in self.scored or each not in self.by_gap.scored for each in scenarios):
            return {}

        def gap(score: float | None) -> float | None:
            return None if score is None else 1 - score

        return {
            agent: Estimate(1 - iqm, gap(high), gap(low))
            for agent, (iqm, low, high) in self.by_gap.estimates(scenarios).items()
        }

    @cached_property
    def competitors(self) -> list[str]:
        """The ranked agents that ran on the most scenarios, and that were told the least."""
        agents = list(self.overall) or self.ranked
        most = max(map(self.covered, agents), key=len, default=[])
        complete = [agent for agent in agents if self.covered(agent) == most]
        return [agent for agent in complete if not self.knows_form(agent)] or complete

    def covered(self, agent: str) -> list[str]:
        """The scenarios that count for an agent's rank: its scored ones, if ranks are by score."""
        candidates = self.scored if self.overall else self.scenarios
        return [scenario for scenario in candidates if self.runs(agent, [scenario])]

    def knows_form(self, agent: str) -> bool:
        return any(record["knows_form"] for record in self._records_of(agent, None))

    def runs(self, agent: str, scenarios: Collection[str] | None = None) -> list[Record]:
        """The agent's finished runs, on these scenarios or on all."""
        return [record for record in self._records_of(agent, scenarios) if is_finished(record)]

    def failures(self, agent: str, scenarios: Collection[str] | None = None) -> list[Record]:
        return [record for record in self._records_of(agent, scenarios) if "error" in record]

    def failure_mark(self, agent: str, scenarios: Collection[str] | None = None) -> str:
        """Words such as "1 of 5 runs failed", or none if no run failed."""
        failed = len(self.failures(agent, scenarios))
        total = failed + len(self.runs(agent, scenarios))
        return f"{failed} of {total} runs failed" if failed else ""

    def is_ranked(self, agent: str, scenarios: Collection[str] | None = None) -> bool:
        return agent not in self.over_budget and not self.failures(agent, scenarios)

    def applies(self, agent: str, scenario: str) -> bool:
        return not any("not_applicable" in record for record in self._records_of(agent, [scenario]))

    def scores(self, agent: str, scenarios: Collection[str]) -> list[list[float]]:
        """The scores of the agent's runs, for each of the scenarios on which it has any."""
        by_scenario = (values(self.runs(agent, [scenario]), "score") for scenario in scenarios)
        return [scores for scores in by_scenario if scores]

    def estimates(self, scenarios: Collection[str]) -> dict[str, Estimate]:
        """The summary over these scenarios, for each agent that is ranked on all of them."""
        estimates = {}
        for agent in self.labels:
            scores = self.scores(agent, scenarios)
            if scores and self.is_ranked(agent, scenarios):
                estimates[agent] = estimate(scores)
        return estimates

    def coverage_note(self, agent: str, scenarios: Collection[str]) -> str:
        """Words for an agent whose summary covers fewer scenarios than the others'."""
        covered = len(self.scores(agent, scenarios))
        return _coverage_note(covered, sum(scenario in self.scored for scenario in scenarios))

    def beats(
        self, agent: str, rival: str, scenarios: Collection[str] | None = None
    ) -> float | None:
        """The probability that one ranked agent beats another, on these scenarios or on all.

        Only those that both ran count.
        """
        if agent == rival:
            return None
        own_costs = []
        rival_costs = []
        for scenario in self.scenarios if scenarios is None else scenarios:
            ours = costs(self.runs(agent, [scenario]))
            theirs = costs(self.runs(rival, [scenario]))
            if ours and theirs:
                own_costs.append(ours)
                rival_costs.append(theirs)
        return probability_of_beating(own_costs, rival_costs) if own_costs else None

    def _records_of(self, agent: str, scenarios: Collection[str] | None) -> list[Record]:
        records = []
        for scenario in self.scenarios if scenarios is None else scenarios:
            records += self._by_agent_and_scenario.get((agent, scenario), [])
        return records

    @cached_property
    def _by_agent_and_scenario(self) -> dict[tuple[str, str], list[Record]]:
        groups: dict[tuple[str, str], list[Record]] = {}
        for record in self.records:
            groups.setdefault((record["agent"], record["scenario"]), []).append(record)
        return groups


def by_budget(records: Sequence[Record]) -> list[Standing]:
    """A standing for each budget, from the smallest up."""
    records = _without_partial_scores(with_partial_refusals_failed(records))
    return [
        Standing(steps, [record for record in records if record["steps"] == steps])
        for steps in sorted(distinct(records, "steps"))
    ]


@dataclass(frozen=True)
class Ladder:
    """One agent's score against its budget.

    Attributes:
        agent: The agent's name.
        label: What to call it, with a remark if it covers only some of the scenarios.
        estimates: Its summary at each budget at which it is ranked.
        failure_marks: For each budget at which some of its runs failed, the words that say so.
    """

    agent: str
    label: str
    estimates: dict[int, Estimate]
    failure_marks: dict[int, str]

    @property
    def budgets(self) -> list[int]:
        return sorted([*self.estimates, *self.failure_marks])


def ladders_of(standings: Sequence[Standing]) -> list[Ladder]:
    """Each agent's ladder, on the scenarios that it ran at all of its budgets.

    There are none unless some agent has several budgets.
    """
    labels: dict[str, str] = {}
    scored_scenarios: set[str] = set()
    for standing in standings:
        labels |= standing.labels
        scored_scenarios.update(standing.scored)
    if not scored_scenarios:
        return []

    ladders = [
        _ladder(agent, label, standings, scored_scenarios) for agent, label in labels.items()
    ]
    if all(len(ladder.budgets) <= 1 for ladder in ladders):
        return []
    return [ladder for ladder in ladders if ladder.budgets]


def _ladder(agent: str, label: str, standings: Sequence[Standing], scenarios: set[str]) -> Ladder:
    rungs = [standing for standing in standings if agent in standing.overall]
    shared = {name for name in scenarios if all(rung.scores(agent, [name]) for rung in rungs)}
    estimates = {}
    if shared:
        for rung in rungs:
            in_order = [name for name in rung.scenarios if name in shared]
            estimates[rung.steps] = estimate(rung.scores(agent, in_order))
    failure_marks = {
        standing.steps: standing.failure_mark(agent)
        for standing in standings
        if agent in standing.failed
    }
    return Ladder(
        agent, label + _coverage_note(len(shared), len(scenarios)), estimates, failure_marks
    )


def _coverage_note(covered: int, total: int) -> str:
    return f" on {covered} of {total} scenarios" if covered < total else ""
