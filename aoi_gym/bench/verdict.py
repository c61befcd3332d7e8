"""Who won a benchmark, by how much, and how sure that is, in a few sentences.

Agents compete only with those that had the same budget and the same scenarios. One that is told the
problem's form is set apart too. A lead is called clear if the two agents' intervals do not overlap,
or if on each scenario every run of the leader beats every run of the other.

A ranking by score says nothing of a scenario that has none. So the verdict says how many it covers,
and warns of a bad gap on any that has no score. If none has one, the ranking is by gap.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from aoi_gym.bench.records import terms_of
from aoi_gym.bench.standings import NOT_RANKED, Standing, mean_cost_words, values
from aoi_gym.bench.statistics import LEAST_SEEDS
from aoi_gym.bench.tables import gap_interval_text, interval_text
from aoi_gym.report.figures import yardstick
from aoi_gym.report.text import PENALISED_NOTE, number, percent

# On a scenario with no score, a mean gap above this gets a warning.
_BAD_GAP = 0.01
_NO_SCORE = "There is no score, which needs an optimum and a baseline that is clearly worse."


class Verdict(NamedTuple):
    """The paragraphs of a verdict.

    Attributes:
        headline: Who leads, and on how many problems.
        warnings: The bad gaps that no score shows.
        details: What the ranking leaves out, and how sure it is.
    """

    headline: str
    warnings: list[str]
    details: str


def main_standing(standings: Sequence[Standing]) -> Standing:
    """The largest of the budgets at which the most agents are ranked."""
    return max(standings, key=lambda standing: (len(standing.ranked), standing.steps))


def verdict(standing: Standing) -> Verdict:
    """The verdict for one budget."""
    competitors = standing.competitors
    budget = f"At {standing.steps:,} steps{standing.common_objective}"
    if competitors:
        covered = standing.covered(competitors[0])
        compare = _by_gap if standing.gap_estimates(standing.scenarios) else _by_cost
        compare = _by_score if standing.overall else compare
        outcome, *details = compare(standing)
        headline = f"{budget}, on {_scope(standing, covered)}, {outcome}."
        if len(competitors) == 1:
            headline += " There is no contest, as no other agent competes."
        details = [*_left_out(standing, covered), *details]
    else:
        headline = f"{budget}, no agent can be ranked."
        details = []
    if standing.has_limits:
        details.append(PENALISED_NOTE)
    details += [_stalling(standing, agent) for agent in standing.labels]
    details += [_set_apart(standing, agent) for agent in standing.labels]
    warnings = (_bad_gaps(standing, scenario) for scenario in standing.scenarios)
    return Verdict(headline, list(filter(None, warnings)), " ".join(filter(None, details)))


def _scope(standing: Standing, covered: list[str]) -> str:
    total = len(standing.scenarios)
    if total == 1:
        return covered[0]
    return f"{total} problems" if len(covered) == total else f"{len(covered)} of {total} problems"


def _left_out(standing: Standing, covered: list[str]) -> Iterator[str]:
    """A sentence for each reason for which the ranking leaves scenarios out."""
    others = [scenario for scenario in standing.scenarios if scenario not in covered]
    agent = standing.competitors[0]
    if unscored := [scenario for scenario in others if standing.runs(agent, [scenario])]:
        yield f"The ranking leaves out {_listed(unscored)}, where there is no score."
    if not_run := [scenario for scenario in others if scenario not in unscored]:
        yield f"The ranking leaves out {_listed(not_run)}, where {agent} has no result."


def _bad_gaps(standing: Standing, scenario: str) -> str:
    """Who is far from the optimum on a scenario with no score. The worst comes first."""
    if scenario in standing.scored:
        return ""
    runs = {agent: standing.runs(agent, [scenario]) for agent in standing.labels}
    gaps = {agent: fmean(values(runs[agent], "gap") or [0]) for agent in runs}
    phrases = []
    for agent in sorted(gaps, key=lambda agent: -gaps[agent]):
        if gaps[agent] > _BAD_GAP:
            size = f"{gaps[agent]:,.1%}" if math.isfinite(gaps[agent]) else "infinitely far"
            first = runs[agent][0]
            side = terms_of(first).worse
            phrase = f"{agent} is {size} {side} the {yardstick(first['optimum_exact'])}"
            is_exact = all(run["exact"] for run in runs[agent])
            phrases.append(phrase if is_exact else f"{phrase} (simulated)")
    return f"On {scenario}, which has no score, {_listed(phrases)}." if phrases else ""


def _by_score(standing: Standing) -> list[str]:
    """The end of the headline, and then whole sentences."""
    scores = standing.overall
    leader, *others = sorted(standing.competitors, key=lambda agent: -scores[agent].iqm)
    score = interval_text(scores[leader])
    # Scores are compared as they are printed.
    rounded = {agent: round(scores[agent].iqm, 3) for agent in standing.competitors}
    tied = [agent for agent in others if rounded[agent] == rounded[leader]]

    if not others:
        outcome = f"{standing.labels[leader]} scores {score}"
    elif tied:
        outcome = f"{_listed([leader, *tied])} share first place, with a score of {score}"
    else:
        lead = rounded[leader] - rounded[others[0]]
        margin = number(lead, 3) if math.isfinite(lead) else "far"
        outcome = f"{leader} leads with a score of {score}, {margin} above {others[0]}"

    sentences = []
    if behind := [agent for agent in others if agent not in tied]:
        sentences.append(_how_sure(standing, leader, behind))
        sentences.append(_how_often(standing, leader, behind[0]))
    if scores[leader].iqm < 0:
        sentences.append("A score below 0 is worse than the baseline, which needs no training.")
    lowest = min(values(standing.runs(leader), "score"))
    return [outcome, *sentences, f"The lowest score of {leader} is {number(lowest, 3)}."]


def _by_gap(standing: Standing) -> list[str]:
    """As ``_by_score``, for runs that have gaps and no scores."""
    gaps = standing.gap_estimates(standing.scenarios)
    leader, *others = sorted(standing.competitors, key=lambda agent: gaps[agent].iqm)
    gap = gap_interval_text(gaps[leader])
    tied = [agent for agent in others if percent(gaps[agent].iqm) == percent(gaps[leader].iqm)]

    if not others:
        outcome = f"{standing.labels[leader]} has a gap of {gap}"
    elif tied:
        outcome = f"{_listed([leader, *tied])} share first place, with a gap of {gap}"
    else:
        second = f"{percent(gaps[others[0]].iqm)} for {others[0]}"
        outcome = f"{leader} leads with a gap of {gap}, against {second}"

    sentences = [f"{_NO_SCORE} So this is the mean of the middle half of the gaps."]
    if behind := [agent for agent in others if agent not in tied]:
        sentences.append(_how_sure(standing.by_gap, leader, behind))
        sentences.append(_how_often(standing, leader, behind[0]))
    return [outcome, *sentences]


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
        if _range_of(standing, agent)[1] < leaders_low or _beats(standing, leader, agent) == 1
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


def _beats(standing: Standing, agent: str, rival: str) -> float:
    """The probability of beating, on the scenarios that the verdict covers."""
    return standing.beats(agent, rival, standing.covered(agent)) or 0


def _how_often(standing: Standing, leader: str, rival: str) -> str:
    share = _beats(standing, leader, rival)
    return f"A run of {leader} beats one of {rival} {share:.0%} of the time."


def _by_cost(standing: Standing) -> list[str]:
    """As ``_by_score``, for runs with no optimum. The agent that beats the others most leads."""

    def wins(agent: str) -> float:
        return sum(_beats(standing, agent, rival) for rival in standing.competitors)

    def mean(agent: str) -> str:
        noun, figure = mean_cost_words(standing.runs(agent))
        return f"a mean {noun} of {figure}"

    leader, *others = sorted(standing.competitors, key=lambda agent: -wins(agent))
    if not others:
        return [f"{standing.labels[leader]} has {mean(leader)}", _NO_SCORE]
    second = others[0]
    if wins(leader) == wins(second):
        outcome = f"{leader} and {second} win equally often"
    else:
        outcome = f"{leader} wins most often"
    return [
        outcome,
        f"{leader} has {mean(leader)}, and {second} {mean(second)}.",
        _how_often(standing, leader, second),
        f"{_NO_SCORE} So there is no interval, and the order may be luck.",
    ]


def _stalling(standing: Standing, agent: str) -> str:
    """That is the usual cause of a score far below 0."""
    runs = standing.runs(agent)
    count = sum(bool(run["can_stall"] and run["gap"] and run["request_rate"] == 0) for run in runs)
    return f"In {count} of its {len(runs)} runs, {agent} stops sending for good." if count else ""


def _set_apart(standing: Standing, agent: str) -> str:
    """Why an agent does not compete. Empty if it does, or has no runs."""
    if agent in standing.failed:
        return f"{agent} is {NOT_RANKED}, as {standing.failure_mark(agent)}."
    if agent in standing.over_budget:
        return f"{agent} is {NOT_RANKED}, as it used more steps than its budget."
    if agent in standing.competitors or not standing.runs(agent):
        return ""
    reason = "is told the problem's form"
    if not standing.knows_form(agent):
        reason = "did not run on the same scenarios"
    sentence = f"{agent} does not compete, as it {reason}."
    if agent in standing.overall:
        where = standing.coverage_note(agent, standing.scenarios)
        sentence += f" It scores {number(standing.overall[agent].iqm, 3)}{where}."
    return sentence


def _listed(names: Sequence[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last
