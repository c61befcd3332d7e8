"""A ``System``'s policy: its thresholds, when it sends, and what sending saves."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.problems import scorer_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.mdp.checked_policy import CheckedPolicy, has_memory
from aoi_gym.report.figures import COLOURS, legend_below, whole_number_ticks
from aoi_gym.report.policy.base import Drawing, PolicyReport
from aoi_gym.report.text import Table, situation, threshold_text
from aoi_gym.solution import Policy, Solution
from aoi_gym.two_way.breakdown import Decision, choices
from aoi_gym.two_way.dynamics.observation import observe, observe_empty
from aoi_gym.two_way.dynamics.state import State, row_of
from aoi_gym.two_way.system import System, with_fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from aoi_gym.exact.evaluation import Evaluation

# A run's figure leaves out the states that take less than this share of slots.
_RARE_SHARE = 2e-4
_MAX_RUN_PANELS = 3
_MAX_PLOTTED_AGES = 150
_AGE_LABELS = {"empty": "age δ", "1 request active": "lesser of δ and the request's age"}
_WAIT_COLOUR = "#66707c"
_SEND_COLOUR = "#c45f00"

# The probability of sending, by age.
SendsByAge = dict[int, float]


class SystemPolicyReport(PolicyReport):
    """Shows a policy by situation, which is the load on the links, and by the age that matters."""

    def __init__(self, scorer: Scorer) -> None:
        super().__init__(scorer)
        self.solver = scorer.solver
        self.system: System = scorer.view.problem

    def tables(self, learned: Policy | None, result: "Evaluation | None") -> list[Table]:
        solution = self._optimum()
        # With a horizon, a policy has no long run from which to read its thresholds.
        is_shown = solution and not self.scorer.objective.horizon
        return [_thresholds_table(solution, result)] if solution and is_shown else []

    def solution_tables(self, solution: Solution) -> list[Table]:
        table = _thresholds_table(solution, None)
        return [replace(table, note=f"{table.note} {self.first_step_note}".strip())]

    def run_panels(self, learned: Policy, result: "Evaluation", occupancy: Any) -> list[Drawing]:
        """A panel for each situation, with both policies' probability of sending by age."""
        solution = self._optimum()
        if solution is None:
            return []
        if self.scorer.objective != AVERAGE:
            # Only the average cost's best actions are known in the other situations.
            if has_memory(learned):
                return []
            sends = self._sends_when_empty(learned, result, solution)
            remark = ", at the first step" if self.scorer.objective.horizon else ""
            return [partial(_draw_sends, "empty", *sends, remark=remark)]
        learned_decisions = _common_decisions(occupancy)
        optimal_decisions = self._optimal_decisions(solution)
        other_situations = sorted({*learned_decisions, *optimal_decisions} - {"empty"})

        drawings: list[Drawing] = []
        for name in ["empty", *other_situations][:_MAX_RUN_PANELS]:
            if name == "empty" and not has_memory(learned):
                learned_sends, optimal_sends = self._sends_when_empty(learned, result, solution)
            else:
                learned_sends, optimal_sends = _sends_where_visited(
                    learned_decisions.get(name, []), optimal_decisions.get(name, [])
                )
            drawings.append(partial(_draw_sends, name, learned_sends, optimal_sends))
        return drawings

    def optimum_panels(self, learned: Policy | None) -> list[Drawing]:
        """What sending saves by age: with no update in flight, and with one."""
        system = self.system
        if learned is not None and system.information != "full":
            raise InputError("A local policy cannot be drawn over full states: use compare.")
        scorer = self.scorer
        if system.information != "full":
            scorer = scorer_of(with_fields(system, information="full"), scorer.objective)
        return [
            partial(_draw_savings, scorer, system.information, learned, updates)
            for updates in _update_counts(system)
        ]

    def value_panels(self, values_at: Callable[[Any], Floats]) -> list[Drawing]:
        lines = {}
        for updates in _update_counts(self.system):
            ages, observations = _states_by_age(self.scorer, updates)
            lines[situation(updates)] = ages, self.value_terms.shown(values_at(observations))
        return [partial(_draw_values, self.value_name, lines)]

    def _optimum(self) -> Solution | None:
        is_average = self.scorer.objective == AVERAGE
        return self.solver.known_optimum() if is_average else self.scorer.solution()

    def _optimal_decisions(self, solution: Solution) -> dict[str, list[Decision]]:
        if solution.policy is None:
            return {}
        try:
            return _common_decisions(self.solver.occupancy(solution.policy))
        except TooLargeError:
            return {}

    def _sends_when_empty(
        self, learned: Policy, result: "Evaluation", solution: Solution
    ) -> tuple[SendsByAge, SendsByAge]:
        """Both policies at each age of an empty system, even at ages that neither visits."""
        optimal_threshold = solution.thresholds[0]
        last_age = 10
        for threshold in optimal_threshold, result.thresholds.get(0):
            if isinstance(threshold, int):
                last_age = max(last_age, 2 * threshold)
        ages = range(1, _capped(self.system, last_age) + 1)

        horizon = self.scorer.objective.horizon
        observations = observe_empty(self.system, np.array(ages))
        probabilities = CheckedPolicy(learned, horizon).send_probabilities(observations)
        learned_sends = dict(zip(ages, probabilities, strict=True))
        first_send = optimal_threshold if isinstance(optimal_threshold, int) else np.inf
        optimal_sends = {age: float(age >= first_send) for age in ages}
        if self.scorer.objective.limits and solution.policy:
            # That optimum may send at random.
            sends = CheckedPolicy(solution.policy).send_probabilities(observations)
            optimal_sends = dict(zip(ages, sends, strict=True))
        return learned_sends, optimal_sends


def _thresholds_table(solution: Solution, learned: "Evaluation | None") -> Table:
    columns: dict[str, Mapping[int, Any]] = {}
    if learned:
        columns["learned"] = learned.thresholds
    columns["optimal" if solution.exact else "with full information"] = solution.thresholds

    rows = []
    for updates in solution.thresholds:
        cells = [
            threshold_text(thresholds[updates]) if updates in thresholds else "–"
            for thresholds in columns.values()
        ]
        rows.append([situation(updates), *cells])

    notes = ["The newest sample may be one in flight."] if len(rows) > 1 else []
    if learned and not learned.threshold_form:
        notes.append(
            f"The learned policy keeps to these ages in {1 - learned._departures:.1%} of its "
            "choices. Each is the age by which it has sent half the time."
        )
    if learned and learned._has_stalled:
        notes.append("The learned policy is shown as in the long run, when it has stopped sending.")
    when_empty, *with_updates = solution.thresholds.values()
    if solution.system.age_cap is None and when_empty and None in with_updates:
        notes.append("'never' may stand for an age too high to find, or to affect the cost.")
    if learned and any(solution.prices.values()):
        notes.append("To meet a limit, the optimum may send at random at such an age.")
    if not solution.threshold_form:
        notes.append("The optimum also waits at some higher ages: shown is the least that sends.")
    title = "Send a request once the newest sample is this many slots old"
    return Table(title, ["on the links", *columns], rows, " ".join(notes))


def _common_decisions(occupancy: Any) -> dict[str, list[Decision]]:
    """A policy's common decisions, by situation.

    Those about queueing a request behind another are left out, as both actions often tie there.
    """
    by_situation: dict[str, list[Decision]] = {}
    for decision in choices(occupancy):
        would_queue = "request" in decision.situation and "in flight" in decision.situation
        if decision.share >= _RARE_SHARE and not would_queue:
            by_situation.setdefault(decision.situation, []).append(decision)
    return by_situation


def _sends_where_visited(
    learned: list[Decision], optimal: list[Decision]
) -> tuple[SendsByAge, SendsByAge]:
    """The learned policy at the ages that it visits, and the optimum at those that either does."""
    learned_sends = {decision.age: decision.sends for decision in learned}
    optimal_sends = {decision.age: decision.optimal for decision in learned}
    optimal_sends.update({decision.age: decision.sends for decision in optimal})
    return learned_sends, optimal_sends


def _draw_sends(
    name: str, learned: SendsByAge, optimal: SendsByAge, panel: "Axes", remark: str = ""
) -> None:
    panel.plot(list(learned), list(learned.values()), "o", label="learned", zorder=3)
    ages = sorted(optimal)
    panel.step(ages, [optimal[age] for age in ages], where="mid", label="optimal")
    panel.set(
        title=(situation(0) if name == "empty" else name).capitalize() + remark,
        xlabel=_AGE_LABELS.get(name, "age of the newest update") + " (slots)",
        ylabel="probability of sending",
        ylim=(-0.05, 1.05),
    )
    whole_number_ticks(panel.xaxis)
    legend_below(panel)


def _update_counts(system: System) -> tuple[int, ...]:
    """With a delay table, an update's age does not fix the state. With μ = 1, that age is 0."""
    return (0, 1) if system.packets > 1 and system.mu not in (None, 1) else (0,)


def _states_by_age(scorer: Scorer, updates: int) -> tuple[Ints, Floats]:
    """Ages on both sides of the threshold, and their observations with so many updates."""
    system = scorer.view.problem
    threshold = scorer.solve().thresholds.get(updates)
    first_age = 0 if updates else 1
    last_age = _capped(system, max(2 * threshold, 10) if isinstance(threshold, int) else 30)
    ages = np.unique(np.linspace(first_age, last_age, _MAX_PLOTTED_AGES).round().astype(int))
    states = np.array([row_of(system, _state_at(system, updates, age)) for age in ages])
    return ages, observe(system, states)


def _draw_savings(
    scorer: Scorer, information: str, learned: Policy | None, updates: int, panel: "Axes"
) -> None:
    """Draw Q*(wait) − Q*(send) by age, under full information. It crosses 0 at the threshold."""
    ages, observations = _states_by_age(scorer, updates)
    savings = np.subtract(*scorer.regrets(observations).T)
    for label, colour, shown in (
        ("wait", _WAIT_COLOUR, savings < 0),
        ("send", _SEND_COLOUR, savings > 0),
        ("a tie", COLOURS[0], savings == 0),
    ):
        if shown.any():
            panel.plot(ages[shown], savings[shown], "o", color=colour, markersize=5, label=label)
    if learned is not None:
        sends = CheckedPolicy(learned, scorer.objective.horizon).send_probabilities(observations)
        differs = np.where(sends >= 0.5, savings < 0, savings > 0)
        panel.plot(ages[differs], savings[differs], "kx", markersize=11, label="policy differs")
    panel.axhline(0, color="#555555", linewidth=0.8)

    title = f"Request link idle, {situation(updates) if updates else 'no update in flight'}"
    if information != "full":
        title += "\n(with full information)"
    if scorer.objective.horizon:
        title += "\n(first step)"
    panel.set_title(title, fontsize=10)
    panel.set_xlabel("age of the update" if updates else "age at the sink")
    panel.set_ylabel("cost saved by sending now")
    whole_number_ticks(panel.xaxis)
    legend_below(panel)


def _draw_values(name: str, lines: dict[str, tuple[Ints, Floats]], panel: "Axes") -> None:
    for label, (ages, values) in lines.items():
        panel.plot(ages, values, "o-" if len(ages) <= 40 else "-", markersize=4, label=label)
    is_finite = all(np.isfinite(values).all() for _, values in lines.values())
    panel.set_title(name.capitalize() + ("" if is_finite else " (where finite)"), fontsize=10)
    panel.set_xlabel("age of the newest sample")
    whole_number_ticks(panel.xaxis)
    legend_below(panel)


def _state_at(system: System, updates: int, age: int) -> State:
    """The state with no request in flight whose newest sample has this age."""
    if not updates:
        return State(age)
    # The sink's sample is at least two slots older than an update in flight.
    return State(_capped(system, age + 2), 0, (age,))


def _capped(system: System, age: int) -> int:
    return min(age, system.age_cap) if system.age_cap else age
