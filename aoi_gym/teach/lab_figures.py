"""The lab's figures: the age distribution, and relative value iteration (RVI) step by step."""

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.exact.evaluation import Evaluation, measure
from aoi_gym.exact.solving import build_mdp
from aoi_gym.mdp.solvers.rvi import sweeps
from aoi_gym.report.figures import COLOURS, legend_below, new_figure, whole_number_ticks
from aoi_gym.report.text import situation
from aoi_gym.two_way import policies
from aoi_gym.two_way.dynamics.observation import newest_age, states_of
from aoi_gym.two_way.dynamics.slot import AGE, REQUESTS, UPDATE_SERVED, UPDATES
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System, with_fields

# These limits keep each figure quick enough to follow a slider.
_MAX_EXACT_CAP_BY_PACKETS = {1: 400, 2: 80}
_SIMULATED_SLOTS = 200_000
_MAX_RVI_PACKETS = 2
_MAX_RVI_CAP = 50
_MAX_RVI_STEPS = 400
_RVI_TOLERANCE = 1e-4

_FAINT = "#dddddd"


def age_distribution(system: System) -> Figure:
    """The share of slots at each age under the optimum, and how zero-wait policies differ."""
    results = _optimum_and_zero_waits(system)
    # The figure covers all but the oldest 0.5% of each policy's slots.
    last_age = max(
        int(np.searchsorted(np.cumsum(result.age_distribution), 0.995))
        for result in results.values()
    )
    ages = np.arange(1, last_age + 1)
    shares = {
        name: np.pad(result.age_distribution, (0, last_age + 1))[ages]
        for name, result in results.items()
    }
    reference = "optimum" if "optimum" in shares else "Zero-Wait-1"

    figure, (left, right) = new_figure(2, size=(4.4, 3.3))
    marker = "." if last_age < 15 else ""
    for (name, share), style in zip(shares.items(), ("-", "--", ":"), strict=False):
        left.plot(ages, 100 * share, style, marker=marker, label=name)
        right.plot(ages, 100 * (share - shares[reference]), style, marker=marker, label=name)

    remark = "" if all(result.exact for result in results.values()) else " (simulated)"
    reference_name = "the optimum" if reference == "optimum" else reference
    left.set_title(f"How often each age occurs{remark}", fontsize=10)
    right.set_title(f"The difference from {reference_name}{remark}", fontsize=10)
    left.set(ylabel="% of slots", ylim=(0, None))
    right.set(ylabel="percentage points")
    for panel in left, right:
        panel.set_xlabel("age at the sink")
        whole_number_ticks(panel.xaxis)
        legend_below(panel)
    return figure


def _optimum_and_zero_waits(system: System) -> dict[str, Evaluation]:
    """Evaluate the optimal policy, if one is known, and Zero-Wait-1 and Zero-Wait-K."""
    policies_by_name = {}
    optimal_policy = optimum_of(system).solution.policy
    if optimal_policy is not None:
        policies_by_name["optimum"] = optimal_policy
    for packets in sorted({1, system.packets}):
        policies_by_name[f"Zero-Wait-{packets}"] = policies.zero_wait(system, packets)

    max_exact_cap = _MAX_EXACT_CAP_BY_PACKETS.get(system.packets, 0)
    is_small = system.age_cap is not None and system.age_cap <= max_exact_cap
    method = "auto" if is_small and system.information == "full" else "simulate"
    results = {}
    for name, policy in policies_by_name.items():
        results[name], _ = measure(system, policy, method=method, steps=_SIMULATED_SLOTS)
    return results


class SituationHistory(NamedTuple):
    """RVI's progress in one situation, such as the empty system, with one state for each age.

    Attributes:
        ages: The age of the newest sample in each state.
        values: Shape (steps, ages): the relative values.
        sends: Shape (steps, ages): whether the greedy policy sends.
    """

    ages: Ints
    values: Floats
    sends: Bools


@dataclass(frozen=True, eq=False)
class RviHistory:
    """What the lab shows of each step of RVI.

    Attributes:
        system: The system that was solved, which may be smaller than the one asked for.
        bounds: Shape (steps, 2): the lower and the upper bound on the optimum.
        situations: By name, the empty system and, if K > 1, that with one update in flight.
    """

    system: System
    bounds: Floats
    situations: dict[str, SituationHistory]

    @property
    def midway(self) -> int:
        """A step to open on: the first with bounds a quarter as far apart as at step 1."""
        widths = self.bounds[:, 1] - self.bounds[:, 0]
        return 1 + int(np.argmax(widths <= widths[0] / 4))


def record_rvi(system: System) -> RviHistory:
    """Run RVI on the system, with full information and cut down to a size that is quick."""
    system = with_fields(
        system,
        packets=min(system.packets, _MAX_RVI_PACKETS),
        age_cap=min(system.age_cap or _MAX_RVI_CAP, _MAX_RVI_CAP),
        information="full",
    )
    mdp = build_mdp(system)
    states = states_of(system, mdp.states)
    shown_states = {
        situation(updates) if updates else "empty": _one_state_for_each_age(states, updates)
        for updates in range(system.packets)
    }

    bounds = []
    values: dict[str, list[Floats]] = {name: [] for name in shown_states}
    sends: dict[str, list[Bools]] = {name: [] for name in shown_states}
    for sweep in islice(sweeps(mdp), _MAX_RVI_STEPS):
        bounds.append((sweep.lower_bound, sweep.upper_bound))
        greedy_sends = sweep.advantage < -1e-9
        for name, numbers in shown_states.items():
            values[name].append(sweep.values[numbers])
            sends[name].append(greedy_sends[numbers])
        if sweep.upper_bound - sweep.lower_bound < _RVI_TOLERANCE:
            break

    situations = {
        name: SituationHistory(
            newest_age(states[numbers]), np.array(values[name]), np.array(sends[name])
        )
        for name, numbers in shown_states.items()
    }
    return RviHistory(system, np.array(bounds), situations)


def _one_state_for_each_age(states: Ints, updates: int) -> Ints:
    """The numbers of states with no request and this many updates, in order of the newest age."""
    numbers = np.flatnonzero((states[:, REQUESTS] == 0) & (states[:, UPDATES] == updates))
    candidates = states[numbers]
    ages = newest_age(candidates)
    # Of the states with one age, take the longest served, then that with the youngest sink.
    order = np.lexsort((candidates[:, AGE], -candidates[:, UPDATE_SERVED], ages))
    _, first_of_each_age = np.unique(ages[order], return_index=True)
    return numbers[order[first_of_each_age]]


def rvi_step(history: RviHistory, step: int) -> list[Figure]:
    """The values, the greedy policy and the bounds at one step, counted from 1."""
    figures = []
    for draw in _draw_values, _draw_greedy_policy, _draw_bounds:
        figure, (panel,) = new_figure(size=(3.6, 3.4))
        draw(panel, history, step)
        figures.append(figure)
    return figures


def _draw_values(panel: Axes, history: RviHistory, step: int) -> None:
    for name, (ages, values, _) in history.situations.items():
        panel.plot(ages, values[step - 1], label=name)
    panel.set(title="Relative values V", xlabel="age of the newest sample", ylabel="V")
    legend_below(panel)


def _draw_greedy_policy(panel: Axes, history: RviHistory, step: int) -> None:
    last_waiting_age = 0
    for row, (ages, _, sends) in enumerate(history.situations.values()):
        colours = np.where(sends[step - 1], COLOURS[row], _FAINT)
        panel.bar(ages, 0.6, width=0.8, bottom=row - 0.3, color=colours)
        last_waiting_age = max(last_waiting_age, ages[~sends[-1]].max(initial=0))
    labels = ["empty", "1 update"][: len(history.situations)]
    panel.set_yticks(range(len(labels)), labels)
    panel.set(title="Greedy policy (colour = send)", xlabel="age of the newest sample")
    panel.grid(visible=False)

    # The policy changes only near its final thresholds.
    last_age = min(max(2 * last_waiting_age, 12), history.system.age_cap or _MAX_RVI_CAP)
    panel.set_xlim(-0.8, last_age + 0.5)
    whole_number_ticks(panel.xaxis)


def _draw_bounds(panel: Axes, history: RviHistory, step: int) -> None:
    steps = np.arange(1, len(history.bounds) + 1)
    lower, upper = history.bounds.T
    for name, bounds, colour in ("lower", lower, COLOURS[2]), ("upper", upper, COLOURS[3]):
        panel.plot(steps, bounds, color=_FAINT)
        panel.plot(steps[:step], bounds[:step], "o-", markevery=[-1], color=colour, label=name)
    panel.set(title="Bounds on the optimum", xlabel="step", ylabel="average cost")
    panel.set_xlim(0, len(steps) + 1)
    # Every bound is 0 in a system that costs nothing.
    panel.set_ylim(0, 1.05 * upper.max() or 1)
    legend_below(panel)
