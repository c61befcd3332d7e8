"""The paper's result figures. Each function returns its data and its drawing."""

from collections.abc import Callable
from itertools import product

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from aoi_gym.envs.single import KPacketEnv
from aoi_gym.report.figures import COLOURS, new_figure
from aoi_gym.report.paper.claims import corollary_1_boundary
from aoi_gym.report.paper.common import (
    AGE_LABEL,
    CAP,
    GAMMA_LABEL,
    GAMMAS,
    MU_LABEL,
    MUS,
    Result,
    column,
    optimum,
)
from aoi_gym.solution import Policy
from aoi_gym.two_way import closed_form, policies
from aoi_gym.two_way.system import System

_PALE = ["#f6dcc8", "#bfdcee"]


def zero_wait_region() -> Result:
    rates = np.arange(1, 201) / 200
    rows = [
        {"gamma": gamma, "mu": mu, "zero_wait_1": one, "zero_wait_2": two}
        | {"zero_wait_2_wins": int(two <= one)}
        for gamma, mu in product(rates.tolist(), repeat=2)
        for one, two in [(closed_form.zero_wait_1(gamma, mu), closed_form.zero_wait_2(gamma, mu))]
    ]
    figure, (panel,) = new_figure(size=(6, 5))
    wins = np.reshape(column(rows, "zero_wait_2_wins"), (len(rates), -1))
    panel.pcolormesh(rates, rates, wins, cmap=ListedColormap(_PALE))
    for printed, style, name in (False, "-", "corrected"), (True, "--", "as printed"):
        edge = [corollary_1_boundary(mu, printed=printed) for mu in rates[:-1]]
        panel.plot(
            rates[:-1], edge, style, color="black", label=f"Corollary 1, second form, {name}"
        )
    panel.text(0.22, 0.75, "Zero-Wait-1\nis better", ha="center")
    panel.text(0.84, 0.55, "Zero-Wait-2\nis better", ha="center")
    panel.set(xlabel=MU_LABEL, ylabel=GAMMA_LABEL, xlim=(0, 1), ylim=(0, 1))
    panel.set_title("Where Zero-Wait-2 beats Zero-Wait-1")
    figure.legend(loc="outside lower center", frameon=False)
    return rows, figure


def action_when_empty() -> Result:
    title = "The optimal action in the empty system, for K = 1 and K = 2 alike (cap 50)"
    return _actions(1, 0, range(1, 9), "age δ (slots)", title)


def action_with_one_update() -> Result:
    title = "The optimal action in the 2-Packet system with one update in service (cap 50)"
    return _actions(2, 1, range(32), "age of that update (slots)", title)


def _actions(packets: int, updates: int, ages: range, label: str, title: str) -> Result:
    rows = []
    for gamma, mu in product(GAMMAS, MUS):
        seen = [[CAP, 0, 0, 0, 1, 0, age] if updates else [age, 0, 0, 0] for age in ages]
        sends = optimum(gamma, mu, packets, CAP).policy(np.array(seen))  # type: ignore[misc]
        rows += [
            {"gamma": gamma, "mu": mu, "age": age, "send": int(send)}
            for age, send in zip(ages, sends, strict=True)
        ]
    figure, panels = new_figure(3, size=(4, 4), sharey=True)
    colours = ["#e9edf2", COLOURS[0]]
    for panel, gamma in zip(panels, GAMMAS, strict=True):
        grid = np.reshape(column(rows, "send", gamma=gamma), (len(MUS), -1)).T
        shades = ListedColormap(colours)
        panel.pcolormesh(MUS, ages, grid, cmap=shades, vmin=0, edgecolor="white", linewidth=0.4)
        panel.set(title=f"γ = {gamma:g}", xlabel=MU_LABEL, xticks=MUS)
    panels[0].set_ylabel(label)
    figure.suptitle(title)
    keys = [Patch(color=colour) for colour in colours]
    figure.legend(keys, ["idle", "send"], loc="outside right center", frameon=False)
    return rows, figure


def wait_1_against_beta() -> Result:
    mu = 0.1
    rows = [
        {"gamma": gamma, "mu": mu, "beta": beta, "wait_1": closed_form.wait_1(gamma, mu, beta)}
        | {"optimum": optimum(gamma, mu, 1).average_age}
        for gamma, beta in product(GAMMAS, range(1, 19))
    ]
    figure, panels = new_figure(3, size=(4, 3.6))
    for panel, gamma in zip(panels, GAMMAS, strict=True):
        betas, ages = (column(rows, name, gamma=gamma) for name in ("beta", "wait_1"))
        panel.plot(betas, ages, "o-", markersize=4, label="Wait-1")
        best = optimum(gamma, mu, 1).average_age
        panel.axhline(best, color=COLOURS[1], linestyle="--", label="1-Packet optimum")
        title = f"γ = {gamma:g}: the best β is {closed_form.best_beta(gamma, mu)}"
        panel.set(title=title, xlabel="threshold β (slots)", xticks=range(2, 19, 2))
    panels[0].set_ylabel(AGE_LABEL)
    panels[0].legend()
    figure.suptitle("Wait-1 meets the optimum at its best threshold (μ = 0.1, no cap)")
    return rows, figure


def optimum_against_cap() -> Result:
    pairs = list(product((0.4, 1.0), (0.1, 0.2, 0.4)))
    rows = [
        {
            "gamma": gamma,
            "mu": mu,
            "age_cap": cap,
            "optimum": optimum(gamma, mu, 1, cap).average_age,
        }
        | {"uncapped": optimum(gamma, mu, 1).average_age}
        for (gamma, mu), cap in product(pairs, range(2, 101, 2))
    ]
    figure, (panel,) = new_figure(size=(7, 4.2))
    for place, (gamma, mu) in enumerate(pairs):
        caps, ages = (column(rows, name, gamma=gamma, mu=mu) for name in ("age_cap", "optimum"))
        style = "-" if gamma < 1 else "--"
        panel.plot(caps, ages, style, color=COLOURS[place % 3], label=f"γ = {gamma:g}, μ = {mu:g}")
    panel.set(
        xlabel="age cap (slots)", ylabel=f"optimal {AGE_LABEL}", xlim=(0, 100), ylim=(0, None)
    )
    panel.set_title("A low cap hides part of the age (1-Packet system)")
    figure.legend(loc="outside right center", frameon=False)
    return rows, figure


def age_against_mu() -> Result:
    lines: dict[str, tuple[str, str, Callable[..., float]]] = {
        "zero_wait_1": ("Zero-Wait-1", "s--", closed_form.zero_wait_1),
        "zero_wait_2": ("Zero-Wait-2", "^--", closed_form.zero_wait_2),
        "optimum_1": ("1-Packet optimum", "x-", lambda *rates: optimum(*rates, 1).average_age),
        "optimum_2": ("2-Packet optimum", ".-", lambda *rates: optimum(*rates, 2).average_age),
    }
    rows = [
        {"gamma": gamma, "mu": mu} | {name: age(gamma, mu) for name, (_, _, age) in lines.items()}
        for gamma, mu in product(GAMMAS, MUS)
    ]
    # The ages lie on top of each other, so a second row shows their differences.
    figure, panels = new_figure(3, 2, size=(4, 3.3), sharex=True, sharey="row")
    for upper, lower, gamma in zip(panels[:3], panels[3:], GAMMAS, strict=True):
        best = np.array(column(rows, "optimum_2", gamma=gamma))
        for name, (label, style, _) in lines.items():
            ages = column(rows, name, gamma=gamma)
            for panel, values in (upper, ages), (lower, 100 * (ages / best - 1)):
                panel.plot(MUS, values, style, label=label, fillstyle="none", linewidth=1.2)
        upper.set(title=f"γ = {gamma:g}", ylim=(0, 14))
        lower.set_xlabel(MU_LABEL)
    panels[0].set_ylabel(AGE_LABEL)
    panels[3].set_ylabel("above the 2-Packet optimum (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle("The two zero-wait policies and the two optima (no cap)")
    return rows, figure


def sample_paths() -> Result:
    system, slots, beta = System(0.4, 0.25, 2), 70, 5
    chosen: dict[str, Policy] = {
        "Zero-Wait-1": policies.zero_wait_1(system),
        "Zero-Wait-2": policies.zero_wait_2(system),
        f"Wait-1 with β = {beta}": policies.wait_1(system, beta),
    }
    rows = []
    for name, policy in chosen.items():
        env = KPacketEnv(system)
        observation, _ = env.reset(seed=1)
        for slot in range(slots):
            send = int(policy(observation[None])[0])
            rows.append({"policy": name, "slot": slot, "age": int(observation[0]), "send": send})
            observation, *_ = env.step(send)
    figure, panels = new_figure(1, 3, size=(9, 2), sharex=True, sharey=True)
    for panel, name in zip(panels, chosen, strict=True):
        panel.stairs(column(rows, "age", policy=name), baseline=None, linewidth=1.6, label="age δ")
        sent = column(rows, "slot", policy=name, send=1)
        panel.plot(sent, [0] * len(sent), "^", color=COLOURS[1], label="request sent")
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
