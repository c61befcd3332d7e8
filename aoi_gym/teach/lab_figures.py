"""The lab's figures."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from aoi_gym.arrays import Floats
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.solver import build_mdp
from aoi_gym.mdp.solvers.rvi import sweeps
from aoi_gym.report.figures import COLOURS, legend_below, new_figure
from aoi_gym.report.text import situation
from aoi_gym.two_way import policies
from aoi_gym.two_way.dynamics.observation import newest_age, states_of
from aoi_gym.two_way.dynamics.slot import AGE, REQUESTS, UPDATE_SERVED, UPDATES
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System, with_fields

# RVI is shown on a system small enough to follow a slider.
_WATCHED_PACKETS, _WATCHED_CAP, _WATCHED_STEPS = 2, 50, 400
_EXACT_CAPS = {1: 400, 2: 80}


def age_distribution(system: System) -> Figure:
    """The share of slots at each age under the optimum, and how zero-wait policies differ."""
    best = optimum_of(system).solution.policy
    shown = {"optimum": best} if best else {}
    for packets in sorted({1, system.packets}):
        shown[f"Zero-Wait-{packets}"] = policies.zero_wait(system, packets)
    # Past these sizes an exact chain takes too long to follow a slider.
    quick = (system.age_cap or np.inf) <= _EXACT_CAPS.get(system.packets, 0)
    method = "auto" if quick and system.information == "full" else "simulate"
    results = [measure(system, each, method=method, steps=200_000)[0] for each in shown.values()]
    last = max(int(np.searchsorted(np.cumsum(each.age_distribution), 0.995)) for each in results)
    shares = [np.pad(each.age_distribution, (0, last + 1))[1 : last + 1] for each in results]

    figure, (whole, excess) = new_figure(2, size=(4.4, 3.3))
    ages = np.arange(1, last + 1)
    for name, share, style in zip(shown, shares, ("-", "--", ":"), strict=False):
        whole.plot(ages, 100 * share, style, marker="." * (last < 15), label=name)
        excess.plot(ages, 100 * (share - shares[0]), style, marker="." * (last < 15), label=name)
    simulated = " (simulated)" * (not all(each.exact for each in results))
    whole.set_title(f"How often each age occurs{simulated}", fontsize=10)
    excess.set_title(
        f"The difference from {'the optimum' if best else 'Zero-Wait-1'}{simulated}", fontsize=10
    )
    whole.set(xlabel="age at the sink", ylabel="% of slots", ylim=(0, None))
    excess.set(xlabel="age at the sink", ylabel="percentage points")
    for panel in whole, excess:
        panel.xaxis.get_major_locator().set_params(integer=True)
        legend_below(panel)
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

    @property
    def midway(self) -> int:
        """Where the bounds are a quarter as far apart as at step 1, which shows no policy."""
        widths = self.bounds[:, 1] - self.bounds[:, 0]
        return 1 + int(np.argmax(widths <= widths[0] / 4))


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
    figure, (values, greedy, bounds) = new_figure(3, size=(3.6, 3.4))
    for place, (name, (ages, worth, sends)) in enumerate(recording.lines.items()):
        values.plot(ages, worth[step - 1], label=name)
        colours = np.where(sends[step - 1], COLOURS[place], "#dddddd")
        greedy.bar(ages, 0.6, width=0.8, bottom=place - 0.3, color=colours)
    values.set(title="Relative values V", xlabel="age of the newest sample", ylabel="V")
    legend_below(values)
    greedy.set(title="Greedy policy (colour = send)", xlabel="age of the newest sample")
    greedy.set_yticks(range(len(recording.lines)), ["empty", "1 update"][: len(recording.lines)])
    greedy.grid(visible=False)
    # The policy changes only near its thresholds.
    waits = max(ages[~sends[-1]].max(initial=0) for ages, _, sends in recording.lines.values())
    greedy.set_xlim(-0.8, min(max(2 * waits, 12), recording.system.age_cap or 1) + 0.5)
    greedy.xaxis.get_major_locator().set_params(integer=True)
    steps = np.arange(1, step + 1)
    for column, name in enumerate(("lower", "upper")):
        line, every = recording.bounds[:step, column], recording.bounds[:, column]
        bounds.plot(np.arange(1, len(every) + 1), every, color="#dddddd")
        bounds.plot(steps, line, "o-", markevery=[-1], color=COLOURS[2 + column], label=name)
    bounds.set(title="Bounds on the optimum", xlabel="iteration", ylabel="average cost")
    bounds.set(xlim=(0, len(recording.bounds) + 1), ylim=(0, 1.05 * recording.bounds.max() or 1))
    legend_below(bounds)
    return figure
