"""The paper's result figures. Each function returns its data and its drawing."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from aoi_gym.envs.single import KPacketEnv
from aoi_gym.report.figures import COLOURS, new_figure
from aoi_gym.report.paper.claims import corollary_1_boundary
from aoi_gym.report.paper.common import (
    AGE_LABEL,
    CAP,
    FINE_RATES,
    GAMMA_LABEL,
    GAMMAS,
    MU_LABEL,
    MUS,
    DataAndFigure,
    Rows,
    column,
    optima,
    optimal_age,
    optimum,
)
from aoi_gym.report.sweep import whole_sweep
from aoi_gym.solution import Policy
from aoi_gym.two_way import closed_form, policies
from aoi_gym.two_way.system import System

_PALE_ORANGE = "#f6dcc8"
_PALE_BLUE = "#bfdcee"
_ACTION_COLOURS = {"idle": "#e9edf2", "send": COLOURS[0]}


def zero_wait_region() -> DataAndFigure:
    """Where Zero-Wait-2 beats Zero-Wait-1, with the boundary that Corollary 1 gives."""
    rows: Rows = []
    for gamma, mu in product(FINE_RATES, FINE_RATES):
        age_1 = closed_form.zero_wait_1(gamma, mu)
        age_2 = closed_form.zero_wait_2(gamma, mu)
        rows.append(
            {
                "gamma": gamma,
                "mu": mu,
                "zero_wait_1": age_1,
                "zero_wait_2": age_2,
                "zero_wait_2_wins": int(age_2 <= age_1),
            }
        )

    figure, (panel,) = new_figure(size=(6, 5))
    wins = np.reshape(column(rows, "zero_wait_2_wins"), (len(FINE_RATES), -1))
    panel.pcolormesh(FINE_RATES, FINE_RATES, wins, cmap=ListedColormap([_PALE_ORANGE, _PALE_BLUE]))
    # The corrected boundary is infinite at μ = 1.
    mus = FINE_RATES[:-1]
    for printed, style, name in (False, "-", "corrected"), (True, "--", "as printed"):
        boundary = [corollary_1_boundary(mu, printed=printed) for mu in mus]
        panel.plot(mus, boundary, style, color="black", label=f"Corollary 1, second form, {name}")
    panel.text(0.22, 0.75, "Zero-Wait-1\nis better", ha="center")
    panel.text(0.84, 0.55, "Zero-Wait-2\nis better", ha="center")
    panel.set(xlabel=MU_LABEL, ylabel=GAMMA_LABEL, xlim=(0, 1), ylim=(0, 1))
    panel.set_title("Where Zero-Wait-2 beats Zero-Wait-1")
    figure.legend(loc="outside lower center", frameon=False)
    return rows, figure


def action_when_empty() -> DataAndFigure:
    return _optimal_actions(
        packets=1,
        ages=range(1, 9),
        # The columns are δ, e_s, E_s and Δ_s.
        observation_at=lambda age: [age, 0, 0, 0],
        age_label="age δ (slots)",
        title="The optimal action in the empty system, for K = 1 and K = 2 alike (cap 50)",
    )


def action_with_one_update() -> DataAndFigure:
    return _optimal_actions(
        packets=2,
        ages=range(32),
        # The columns are δ, e_b, e_s, E_b, E_s, Δ_b and Δ_s.
        observation_at=lambda age: [CAP, 0, 0, 0, 1, 0, age],
        age_label="age of that update (slots)",
        title="The optimal action in the 2-Packet system with one update in service (cap 50)",
    )


def _optimal_actions(
    packets: int,
    ages: range,
    observation_at: Callable[[int], list[int]],
    age_label: str,
    title: str,
) -> DataAndFigure:
    """A panel for each γ, with the optimal action at each μ and age."""
    observations = np.array([observation_at(age) for age in ages])
    rows: Rows = []
    for gamma, mu in product(GAMMAS, MUS):
        policy: Any = optimum(gamma, mu, packets, CAP).policy
        for age, send in zip(ages, policy(observations), strict=True):
            rows.append({"gamma": gamma, "mu": mu, "age": age, "send": int(send)})

    figure, panels = new_figure(3, size=(4, 4), sharey=True)
    colour_map = ListedColormap(list(_ACTION_COLOURS.values()))
    for panel, gamma in zip(panels, GAMMAS, strict=True):
        sends = np.reshape(column(rows, "send", gamma=gamma), (len(MUS), len(ages))).T
        panel.pcolormesh(
            MUS, ages, sends, cmap=colour_map, vmin=0, edgecolor="white", linewidth=0.4
        )
        panel.set(title=f"γ = {gamma:g}", xlabel=MU_LABEL, xticks=MUS)
    panels[0].set_ylabel(age_label)
    figure.suptitle(title)
    handles = [Patch(color=colour, label=name) for name, colour in _ACTION_COLOURS.items()]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return rows, figure


def wait_1_against_beta() -> DataAndFigure:
    """The age of Wait-1 at each threshold, beside the optimum."""
    mu = 0.1
    betas = range(1, 19)
    rows = [
        {
            "gamma": gamma,
            "mu": mu,
            "beta": beta,
            "wait_1": closed_form.wait_1(gamma, mu, beta),
            "optimum": optimal_age(gamma, mu, packets=1),
        }
        for gamma, beta in product(GAMMAS, betas)
    ]

    figure, panels = new_figure(3, size=(4, 3.6))
    for panel, gamma in zip(panels, GAMMAS, strict=True):
        panel.plot(betas, column(rows, "wait_1", gamma=gamma), "o-", markersize=4, label="Wait-1")
        best = optimal_age(gamma, mu, packets=1)
        panel.axhline(best, color=COLOURS[1], linestyle="--", label="1-Packet optimum")
        title = f"γ = {gamma:g}: the best β is {closed_form.best_beta(gamma, mu)}"
        panel.set(title=title, xlabel="threshold β (slots)", xticks=range(2, 19, 2))
    panels[0].set_ylabel(AGE_LABEL)
    panels[0].legend()
    figure.suptitle("Wait-1 meets the optimum at its best threshold (μ = 0.1, no cap)")
    return rows, figure


def optimum_against_cap() -> DataAndFigure:
    """How the optimal age rises with the cap, towards its value with none."""
    styles_by_gamma = {0.4: "-", 1.0: "--"}
    colours_by_mu = {0.1: COLOURS[0], 0.2: COLOURS[1], 0.4: COLOURS[2]}
    caps = range(2, 101, 2)
    rows = optima(gamma=list(styles_by_gamma), mu=list(colours_by_mu), age_cap=caps)
    for row in rows:
        row["uncapped"] = optimal_age(row["gamma"], row["mu"], packets=1)

    figure, (panel,) = new_figure(size=(7, 4.2))
    for gamma, style in styles_by_gamma.items():
        for mu, colour in colours_by_mu.items():
            ages = column(rows, "optimum", gamma=gamma, mu=mu)
            panel.plot(caps, ages, style, color=colour, label=f"γ = {gamma:g}, μ = {mu:g}")
    panel.set(xlabel="age cap (slots)", xlim=(0, 100))
    panel.set(ylabel=f"optimal {AGE_LABEL}", ylim=(0, None))
    panel.set_title("A low cap hides part of the age (1-Packet system)")
    figure.legend(loc="outside right center", frameon=False)
    return rows, figure


def age_against_mu() -> DataAndFigure:
    """The ages of the two zero-wait policies and the two optima."""
    rows = [
        {
            "gamma": row["gamma"],
            "mu": row["mu"],
            "zero_wait_1": row["Zero-Wait-1"],
            "zero_wait_2": row["Zero-Wait-2"],
            "optimum_1": optimal_age(row["gamma"], row["mu"], packets=1),
            "optimum_2": row["optimum"],
        }
        for row in whole_sweep(System(gamma=1, mu=1, packets=2), {"gamma": GAMMAS, "mu": MUS})
    ]
    labels_and_styles = {
        "zero_wait_1": ("Zero-Wait-1", "s--"),
        "zero_wait_2": ("Zero-Wait-2", "^--"),
        "optimum_1": ("1-Packet optimum", "x-"),
        "optimum_2": ("2-Packet optimum", ".-"),
    }

    # The ages lie on top of each other, so a second row shows their differences.
    figure, panels = new_figure(3, 2, size=(4, 3.3), sharex=True, sharey="row")
    age_panels = panels[:3]
    gap_panels = panels[3:]
    for age_panel, gap_panel, gamma in zip(age_panels, gap_panels, GAMMAS, strict=True):
        best = np.array(column(rows, "optimum_2", gamma=gamma))
        for name, (label, style) in labels_and_styles.items():
            ages = np.array(column(rows, name, gamma=gamma))
            age_panel.plot(MUS, ages, style, label=label, fillstyle="none", linewidth=1.2)
            gap_panel.plot(MUS, 100 * (ages / best - 1), style, fillstyle="none", linewidth=1.2)
        age_panel.set(title=f"γ = {gamma:g}", ylim=(0, 14))
        gap_panel.set_xlabel(MU_LABEL)
    age_panels[0].set_ylabel(AGE_LABEL)
    gap_panels[0].set_ylabel("above the 2-Packet optimum (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle("The two zero-wait policies and the two optima (no cap)")
    return rows, figure


def sample_paths() -> DataAndFigure:
    """The age in each slot under three fixed policies, with the same seed."""
    system = System(gamma=0.4, mu=0.25, packets=2)
    policies_by_name: dict[str, Policy] = {
        "Zero-Wait-1": policies.zero_wait_1(system),
        "Zero-Wait-2": policies.zero_wait_2(system),
        "Wait-1 with β = 5": policies.wait_1(system, 5),
    }
    rows: Rows = []
    for name, policy in policies_by_name.items():
        env = KPacketEnv(system)
        observation, _ = env.reset(seed=1)
        for slot in range(70):
            send = int(policy(observation[None])[0])
            rows.append({"policy": name, "slot": slot, "age": int(observation[0]), "send": send})
            observation, *_ = env.step(send)

    figure, panels = new_figure(1, 3, size=(9, 2), sharex=True, sharey=True)
    for panel, name in zip(panels, policies_by_name, strict=True):
        panel.stairs(column(rows, "age", policy=name), baseline=None, linewidth=1.6, label="age δ")
        send_slots = column(rows, "slot", policy=name, send=1)
        panel.plot(send_slots, [0] * len(send_slots), "^", color=COLOURS[1], label="request sent")
        panel.set(title=name, ylabel="age (slots)")
    panels[-1].set_xlabel("slot")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle("Three policies on the same link randomness (γ = 0.4, μ = 0.25)")
    return rows, figure


FIGURES = (
    zero_wait_region,
    action_when_empty,
    action_with_one_update,
    wait_1_against_beta,
    optimum_against_cap,
    age_against_mu,
    sample_paths,
)
