"""A benchmark's runs, sorted by budget: agents are compared only where they had the same one."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aoi_gym.bench.statistics import Estimate, chance_of_beating, estimate

# One run of a benchmark, as its file holds it.
Record = dict[str, Any]


def values(runs: Iterable[Record], name: str) -> list[float]:
    """A figure of each run that has it. A file holds infinity as text."""
    return [float(run[name]) for run in runs if run[name] is not None]


def label_of(record: Record) -> str:
    return record["agent"] + " (knows the form)" * record["knows_form"]


def distinct(records: Iterable[Record], name: str) -> list[Any]:
    return list(dict.fromkeys(record[name] for record in records))


@dataclass(frozen=True)
class Standing:
    """The records at one budget, with those of agents that do not apply."""

    steps: int
    records: list[Record]

    @cached_property
    def scenarios(self) -> list[str]:
        return distinct(self.records, "scenario")

    @cached_property
    def labels(self) -> dict[str, str]:
        """What to call each agent."""
        return {record["agent"]: label_of(record) for record in self.records}

    @cached_property
    def over_budget(self) -> list[str]:
        return distinct((record for record in self.records if record.get("over_budget")), "agent")

    @cached_property
    def ranked(self) -> list[str]:
        return [a for a in self.labels if a not in self.over_budget and self.runs(a)]

    @cached_property
    def overall(self) -> dict[str, Estimate]:
        return self.estimates(self.scenarios)

    @cached_property
    def _cells(self) -> dict[tuple[str, str], list[Record]]:
        cells: dict[tuple[str, str], list[Record]] = {}
        for record in self.records:
            cells.setdefault((record["agent"], record["scenario"]), []).append(record)
        return cells

    def runs(self, agent: str, scenario: str | None = None) -> list[Record]:
        names = self.scenarios if scenario is None else [scenario]
        found = (run for name in names for run in self._cells.get((agent, name), ()))
        return [run for run in found if "not_applicable" not in run]

    def applies(self, agent: str, scenario: str) -> bool:
        return not any("not_applicable" in run for run in self._cells.get((agent, scenario), ()))

    def scores(self, agent: str, scenarios: Collection[str]) -> list[list[float]]:
        return [found for name in scenarios if (found := values(self.runs(agent, name), "score"))]

    def estimates(self, scenarios: Collection[str]) -> dict[str, Estimate]:
        return {a: estimate(found) for a in self.ranked if (found := self.scores(a, scenarios))}

    def shortfall(self, agent: str, scenarios: Collection[str]) -> str:
        """Words for an agent whose summary covers fewer scenarios than the others'."""
        scored = sum(any(self.scores(each, [name]) for each in self.labels) for name in scenarios)
        own = len(self.scores(agent, scenarios))
        return f" on {own} of {scored} scenarios" if own < scored else ""

    def beats(self, agent: str, rival: str) -> float | None:
        """On the scenarios that both ran."""
        pairs = [
            [values(self.runs(each, name), "average_cost") for each in (agent, rival)]
            for name in self.scenarios
        ]
        shared = [pair for pair in pairs if all(pair)]
        return chance_of_beating(*zip(*shared, strict=True)) if shared and agent != rival else None


def by_budget(records: list[Record]) -> list[Standing]:
    return [
        Standing(steps, [record for record in records if record["steps"] == steps])
        for steps in sorted(distinct(records, "steps"))
    ]


def ladders(standings: list[Standing]) -> dict[str, dict[int, Estimate]]:
    """Each agent's summary by budget, on the scenarios that it ran at all of its budgets.

    Empty unless some agent has several budgets.
    """
    labels = {agent: label for each in standings for agent, label in each.labels.items()}
    everywhere = {
        name for s in standings for name in s.scenarios for a in s.labels if s.scores(a, [name])
    }
    found = {}
    for agent, label in labels.items():
        rungs = [each for each in standings if agent in each.overall]
        shared = [n for n in sorted(everywhere) if all(each.scores(agent, [n]) for each in rungs)]
        if rungs and shared:
            partly = f" on {len(shared)} of {len(everywhere)} scenarios"
            found[label + partly * (len(shared) < len(everywhere))] = {
                each.steps: estimate(each.scores(agent, [n for n in each.scenarios if n in shared]))
                for each in rungs
            }
    return found if any(len(rungs) > 1 for rungs in found.values()) else {}
