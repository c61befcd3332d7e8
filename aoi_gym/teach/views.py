"""The lab's figures."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from aoi_gym.arrays import Floats
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.solver import build_mdp
from aoi_gym.mdp.rvi import sweeps
from aoi_gym.report.figures import COLOURS, new_figure
from aoi_gym.report.text import situation
from aoi_gym.two_way import policies
from aoi_gym.two_way.observation import newest_age, states_of
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.references import best_zero_wait
from aoi_gym.two_way.slot import AGE, REQUESTS, UPDATE_SERVED, UPDATES
from aoi_gym.two_way.system import System, with_fields

# RVI is shown on a system small enough to follow a slider.
_WATCHED_PACKETS, _WATCHED_CAP, _WATCHED_STEPS = 2, 50, 400


def age_distribution(system: System) -> Figure:
    """The share of slots at each age, under the optimum and the best zero-wait policy."""
    packets, _ = best_zero_wait(system)
    shown = {
        "optimum": optimum_of(system).solution.policy,
        f"Zero-Wait-{packets}": policies.zero_wait(system, packets),
    }
    method = "auto" if system.packets <= 2 and system.information == "full" else "simulate"
    figure, (panel,) = new_figure(size=(7, 2.8))
    for (name, policy), style in zip(shown.items(), ("o-", "x--"), strict=True):
        if policy:
            result, _ = measure(system, policy, method=method, steps=200_000)
            ages = result.age_distribution
            last = int(np.searchsorted(np.cumsum(ages), 0.999))
            label = name if result.exact else f"{name} (simulated)"
            panel.plot(range(1, last + 1), ages[1 : last + 1], style, markersize=4, label=label)
    panel.set(xlabel="age (slots)", ylabel="share of slots", ylim=(0, None))
    panel.legend()
    return figure


@dataclass(frozen=True, eq=False)
class Recording:
    """RVI's steps, along two lines of states: empty by age, and one update by its age.

    Attributes:
        bounds: Shape (steps, 2).
        lines: For each, its ages, and the values and greedy sends at each step.
    """

    system: System
    bounds: Floats
    lines: dict[str, tuple[np.ndarray, Floats, np.ndarray]]


def record_rvi(system: System) -> Recording:
    cap = min(system.age_cap or _WATCHED_CAP, _WATCHED_CAP)
    packets = min(system.packets, _WATCHED_PACKETS)
    system = with_fields(system, packets=packets, age_cap=cap, information="full")
    mdp = build_mdp(system)
    states = states_of(system, mdp.states)
    ages, rows = newest_age(states), {}
    for updates in range(packets):
        here = (states[:, REQUESTS] == 0) & (states[:, UPDATES] == updates)
        # Of the states with one such age, take the longest served, then the youngest sink.
        order = np.lexsort((states[here, AGE], -states[here, UPDATE_SERVED], ages[here]))
        found = np.flatnonzero(here)[order]
        rows[situation(updates)] = found[np.unique(ages[found], return_index=True)[1]]
    steps = []
    for sweep in sweeps(mdp):
        lines = [(sweep.values[line], sweep.advantage[line] < -1e-9) for line in rows.values()]
        steps.append(((sweep.lower_bound, sweep.upper_bound), *lines))
        if sweep.upper_bound - sweep.lower_bound < 1e-4 or len(steps) == _WATCHED_STEPS:
            break
    bounds, *by_line = zip(*steps, strict=True)
    kept = {
        name: (ages[line], np.array([v for v, _ in each]), np.array([s for _, s in each]))
        for (name, line), each in zip(rows.items(), by_line, strict=True)
    }
    return Recording(system, np.array(bounds), kept)


def rvi_step(recording: Recording, step: int) -> Figure:
    """The values, the greedy policy and the bounds at one step, counted from 1."""
    figure, (values, greedy, bounds) = new_figure(3, size=(3.6, 3.2))
    for place, (name, (ages, worth, sends)) in enumerate(recording.lines.items()):
        values.plot(ages, worth[step - 1], label=name)
        colours = np.where(sends[step - 1], COLOURS[place], "#dddddd")
        greedy.bar(ages, 0.6, width=0.8, bottom=place - 0.3, color=colours)
    values.set(title="Relative values V", xlabel="age of the newest sample", ylabel="V")
    values.legend()
    greedy.set(title="Greedy policy (colour = send)", xlabel="age of the newest sample")
    greedy.set_yticks(range(len(recording.lines)), ["empty", "1 update"][: len(recording.lines)])
    greedy.grid(visible=False)
    steps = np.arange(1, step + 1)
    for column, name in enumerate(("lower", "upper")):
        line = recording.bounds[:step, column]
        bounds.plot(steps, line, "o-", markevery=[-1], color=COLOURS[2 + column], label=name)
    bounds.set(title="Bounds on the optimum", xlabel="iteration", ylabel="average cost")
    bounds.set(xlim=(0, len(recording.bounds) + 1), ylim=(0, 1.05 * recording.bounds.max() or 1))
    bounds.legend()
    return figure
