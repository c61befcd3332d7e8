"""The lab's figure of how often each age occurs."""

import numpy as np
from matplotlib.figure import Figure

from aoi_gym.exact.evaluation import Evaluation, measure
from aoi_gym.report.figures import legend_below, new_figure, whole_number_ticks
from aoi_gym.two_way import policies
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System

# These limits keep each figure quick enough to follow a slider.
_MAX_EXACT_CAP_BY_PACKETS = {1: 400, 2: 80}
_SIMULATED_SLOTS = 200_000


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
