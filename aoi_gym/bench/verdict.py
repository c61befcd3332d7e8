"""Who won a benchmark, by how much, and how sure that is, in a few sentences.

Agents compete only with those that had the same budget and the same scenarios. One that is told the
problem's form is set apart too. A lead is called clear if the two agents' intervals do not overlap,
or if on each scenario every run of the leader beats every run of the other.
"""

import math
from collections.abc import Sequence
from statistics import fmean

from aoi_gym.bench.standings import NOT_RANKED, Standing, values
from aoi_gym.bench.statistics import LEAST_SEEDS
from aoi_gym.bench.tables import interval_text
from aoi_gym.report.text import number, percent


def main_standing(standings: Sequence[Standing]) -> Standing:
    """The largest of the budgets at which the most agents are ranked."""
    return max(standings, key=lambda standing: (len(standing.ranked), standing.steps))


def verdict(standing: Standing) -> list[str]:
    """The sentences for one budget. The first is the headline."""
    rivals = _rivals(standing)
    budget = f"At {standing.steps:,} steps"
    if not rivals:
        sentences = [f"{budget}, no agent can be ranked."]
    elif standing.overall:
        sentences = _by_score(standing, rivals, budget)
    else:
        sentences = _by_cost(standing, rivals, budget)
    others = (_set_apart(standing, agent) for agent in standing.labels if agent not in rivals)
    stalling = (_stalling(standing, agent) for agent in standing.labels)
    return [*sentences, *filter(None, (*stalling, *others))]


def _rivals(standing: Standing) -> list[str]:
    """The ranked agents that ran on every scenario, if any did, and that were told the least."""
    agents = list(standing.overall) or standing.ranked
    compared = list(filter(standing.has_score, standing.scenarios)) or standing.scenarios
    scenarios = {
        agent: [name for name in compared if standing.runs(agent, [name])] for agent in agents
    }
    most = max(scenarios.values(), key=len, default=[])
    complete = [agent for agent in agents if scenarios[agent] == most]
    return [agent for agent in complete if not _knows_form(standing, agent)] or complete


def _by_score(standing: Standing, rivals: list[str], budget: str) -> list[str]:
    scores = standing.overall
    leader, *others = sorted(rivals, key=lambda agent: -scores[agent].iqm)
    score = interval_text(scores[leader]) + standing.shortfall(leader, standing.scenarios)
    # Scores are compared as they are printed.
    rounded = {agent: round(scores[agent].iqm, 3) for agent in rivals}
    tied = [agent for agent in others if rounded[agent] == rounded[leader]]

    if not others:
        sentences = [f"{budget}, {standing.labels[leader]} scores {score}."]
    elif tied:
        names = _listed([leader, *tied])
        sentences = [f"{budget}, {names} share first place, with a score of {score}."]
    else:
        lead = rounded[leader] - rounded[others[0]]
        margin = number(lead, 3) if math.isfinite(lead) else "far"
        sentences = [
            f"{budget}, {leader} leads with a score of {score}, {margin} above {others[0]}."
        ]

    if behind := [agent for agent in others if agent not in tied]:
        sentences.append(_how_sure(standing, leader, behind))
        sentences.append(_how_often(standing, leader, behind[0]))
    if scores[leader].iqm < 0:
        sentences.append("A score below 0 is worse than the baseline, which needs no training.")
    lowest = min(values(standing.runs(leader), "score"))
    return [*sentences, f"The worst run of {leader} scores {number(lowest, 3)}."]


def _how_sure(standing: Standing, leader: str, behind: list[str]) -> str:
    seeds = min(
        len(scores)
        for agent in (leader, *behind)
        for scores in standing.scores(agent, standing.scenarios)
    )
    if seeds < LEAST_SEEDS:
        return (
            f"That order may be luck: it takes {LEAST_SEEDS} seeds or more to tell, and this "
            f"benchmark has {seeds}."
        )

    leaders_low, _ = _range_of(standing, leader)
    clear = [
        agent
        for agent in behind
        if _range_of(standing, agent)[1] < leaders_low or standing.beats(leader, agent) == 1
    ]
    unclear = [agent for agent in behind if agent not in clear]
    sentences = []
    if unclear:
        sentences.append(f"The lead over {_listed(unclear)} may be luck, as the intervals overlap.")
    if clear:
        sentences.append(f"The lead over {_listed(clear)} is clear.")
    return " ".join(sentences)


def _range_of(standing: Standing, agent: str) -> tuple[float, float]:
    """The agent's interval. It has none if its seeds all agree, or if a run's cost is infinite."""
    iqm, low, high = standing.overall[agent]
    if low is not None and high is not None:
        return low, high
    scores = values(standing.runs(agent), "score")
    return (iqm, iqm) if math.isfinite(min(scores)) else (min(scores), max(scores))


def _how_often(standing: Standing, leader: str, rival: str) -> str:
    share = standing.beats(leader, rival)
    return f"A run of {leader} beats one of {rival} {share:.0%} of the time."


def _by_cost(standing: Standing, rivals: list[str], budget: str) -> list[str]:
    """With no baseline there is no score, and the agent that beats the others most often leads."""

    def wins(agent: str) -> float:
        return sum(standing.beats(agent, rival) or 0 for rival in rivals)

    def mean(agent: str) -> str:
        runs = standing.runs(agent)
        if len(gaps := values(runs, "gap")) == len(runs):
            return f"a mean gap of {percent(fmean(gaps))}"
        return f"a mean cost of {number(fmean(values(runs, 'average_cost')))}"

    leader, *others = sorted(rivals, key=lambda agent: -wins(agent))
    no_score = "No run has a score, which needs an optimum and a baseline that is worse than it."
    if not others:
        return [f"{budget}, {standing.labels[leader]} has {mean(leader)}.", no_score]
    second = others[0]
    if wins(leader) == wins(second):
        headline = f"{budget}, {leader} and {second} win equally often."
    else:
        headline = f"{budget}, {leader} wins most often."
    return [
        headline,
        f"{leader} has {mean(leader)}, and {second} {mean(second)}.",
        _how_often(standing, leader, second),
        f"{no_score} So there is no interval, and the order may be luck.",
    ]


def _stalling(standing: Standing, agent: str) -> str:
    """That is the usual cause of a score far below 0."""
    runs = standing.runs(agent)
    count = sum(bool(run["can_stall"] and run["gap"] and run["request_rate"] == 0) for run in runs)
    return f"In {count} of its {len(runs)} runs, {agent} stops sending for good." if count else ""


def _set_apart(standing: Standing, agent: str) -> str:
    """Why an agent does not compete. Empty if it has no runs."""
    if agent in standing.failed:
        return f"{agent} is {NOT_RANKED}, as {standing.failure_mark(agent)}."
    if agent in standing.over_budget:
        return f"{agent} is {NOT_RANKED}, as it used more steps than its budget."
    if not standing.runs(agent):
        return ""
    reason = "is told the problem's form"
    if not _knows_form(standing, agent):
        reason = "did not run on the same scenarios"
    sentence = f"{agent} does not compete, as it {reason}."
    if agent in standing.overall:
        where = standing.shortfall(agent, standing.scenarios)
        sentence += f" It scores {number(standing.overall[agent].iqm, 3)}{where}."
    return sentence


def _knows_form(standing: Standing, agent: str) -> bool:
    return bool(standing.runs(agent)[0]["knows_form"])


def _listed(names: Sequence[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last
