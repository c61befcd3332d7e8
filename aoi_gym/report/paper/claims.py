"""Each theorem, lemma, corollary and numerical claim of the paper, checked by computation.

The theorems and lemmas are numbered as the paper numbers them.
"""

import math
from collections.abc import Iterator
from itertools import islice, pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from aoi_gym.exact.solver import build_mdp
from aoi_gym.mdp.solvers.rvi import sweeps
from aoi_gym.report.paper.common import CAP, GAMMAS, MUS, optimum
from aoi_gym.report.text import Table
from aoi_gym.two_way import closed_form, policies
from aoi_gym.two_way.closed_form import wait_1, zero_wait_1, zero_wait_2
from aoi_gym.two_way.evaluation.chain import exact_occupancy
from aoi_gym.two_way.system import System

_PAPER = list(product(GAMMAS, MUS))
_FINE = list(product((np.arange(1, 201) / 200).tolist(), repeat=2))
_FEW = [(0.4, 0.2), (0.7, 0.5), (1.0, 0.3), (0.3, 1.0)]
_EQUAL = 1e-8


class Claim(NamedTuple):
    claim: str
    computed: str
    holds: bool


def check_claims() -> list[Claim]:
    groups = _control, _closed_forms, _waiting_lemmas, _corollaries, _structure, _numbers
    return [claim._replace(holds=bool(claim.holds)) for group in groups for claim in group()]


def claims_table(claims: list[Claim]) -> Table:
    rows = [[claim, computed, "yes" if holds else "no"] for claim, computed, holds in claims]
    return Table("The paper's claims", ["claim", "computed", "holds"], rows)


def corollary_1_boundary(mu: float, *, printed: bool) -> float:
    """The γ of the second form, whose denominator is printed as 2 + μ̄ and should be 2μ̄."""
    bar = 1 - mu
    below = 2 + bar if printed else 2 * bar
    return mu * (math.sqrt(bar * (5 - mu)) - bar) / below if below else math.inf


def _agree(claim: str, errors: list[float], against: str, limit: float = _EQUAL) -> Claim:
    worst = max(map(abs, errors))
    return Claim(claim, f"within {worst:.0e} of {against}, in {len(errors)} cases", worst < limit)


def _always(claim: str, cases: list[bool], what: str) -> Claim:
    return Claim(claim, f"true at {sum(cases):,} of {len(cases):,} {what}", all(cases))


def _control() -> Iterator[Claim]:
    connected, errors = [], []
    for (gamma, mu), packets in product(_FEW, (1, 2)):
        mdp = build_mdp(System(gamma, mu, packets, 20))
        either = mdp.transitions[0] + mdp.transitions[1]
        connected.append(connected_components(either, connection="strong")[0] == 1)
        last = next(islice(sweeps(mdp, damping=1), 1000, None))
        best = optimum(gamma, mu, packets, 20).average_cost
        errors.append(max(best - last.lower_bound, last.upper_bound - best))
    claim = "Lemma 1: the MDP is weakly accessible"
    yield _always(claim, connected, "systems: every state can lead to every other")
    yield _agree("Theorem 1: RVI converges to the optimum", errors, "policy iteration")


def _closed_forms() -> Iterator[Claim]:
    def chain(gamma: float, mu: float, packets: int, beta: int = 0) -> float:
        system = System(gamma, mu, packets)
        policy = policies.wait_1(system, beta) if beta else policies.zero_wait(system)
        return exact_occupancy(system, policy).averages().age

    against = "the policy's Markov chain"
    errors = [zero_wait_1(*rates) - chain(*rates, 1) for rates in _FEW]
    yield _agree("Theorem 2: the age of Zero-Wait-1", errors, against)
    errors = [zero_wait_2(*rates) - chain(*rates, 2) for rates in _FEW]
    yield _agree("Theorem 3: the age of Zero-Wait-2", errors, against)
    errors = [wait_1(*rates, beta) - chain(*rates, 1, beta) for rates in _FEW for beta in (2, 7)]
    yield _agree("Theorem 4: the age of Wait-1", errors, against)


def _waiting_lemmas() -> Iterator[Claim]:
    slots = np.arange(1, 2001)
    errors: dict[str, list[float]] = {"2: E[Z]": [], "3: E[ZY]": [], "4: E[Z²]": []}
    for mu, beta in product((0.1, 0.4, 0.9), (1, 2, 9)):
        law, wait, late = mu * (1 - mu) ** (slots - 1), (beta - slots).clip(0), (1 - mu) ** beta
        formulas = (
            (beta * mu + late - 1) / mu - law @ wait,
            (mu + beta * mu + late * (2 - mu + beta * mu) - 2) / mu**2 - law @ (wait * slots),
            (2 + (beta * mu) ** 2 - mu - 2 * beta * mu - late * (2 - mu)) / mu**2 - law @ wait**2,
        )
        for found, error in zip(errors.values(), formulas, strict=True):
            found.append(error)
    for name, found in errors.items():
        yield _agree(f"Lemma {name} for the wait Z", found, "the direct sum")

    bounded, simpler = [], []
    for gamma, mu in product((np.arange(1, 21) / 20).tolist(), repeat=2):
        top, a = closed_form.beta_max(gamma, mu), mu**2 + gamma * mu
        ages = [wait_1(gamma, mu, beta) for beta in range(1, 3 * top + 10)]
        bounded.append(int(np.argmin(ages)) < top)
        simpler.append(top <= max(2 * gamma / a - 1, 0) + math.sqrt(2 / a) + 1e-9)
    yield _always("Lemma 5: the best β is at most β^max", bounded, "rate pairs")
    yield _always("β^max is under its simpler O(1/μ) bound", simpler, "rate pairs")

    busy = []
    for gamma, mu in _FEW[:3]:
        first = gamma * (1 - gamma) ** (slots - 1) * (1 - mu) ** slots
        either = mu + gamma * (1 - mu)
        busy += [gamma * (1 - mu) / either - first.sum(), 1 / either - first @ slots / first.sum()]
    yield _agree("Lemma 6: the chance of a busy link, and E[X] given it", busy, "the direct sum")


def _corollaries() -> Iterator[Claim]:
    def marks(claim: str, region: list[bool], truth: list[bool | None]) -> Claim:
        cases = [
            found == true for found, true in zip(region, truth, strict=True) if true is not None
        ]
        return _always(claim, cases, "rate pairs (ties left out)")

    def below(low: float, high: float) -> bool | None:
        return None if abs(low - high) < 1e-11 else low < high

    wins = [below(zero_wait_2(*rates), zero_wait_1(*rates)) for rates in _FINE]
    region = [closed_form.zero_wait_2_wins(*rates) for rates in _FINE]
    yield marks("Corollary 1, first form: marks where Zero-Wait-2 wins", region, wins)
    for printed, name in (True, "as printed (2 + μ̄)"), (False, "corrected (2μ̄)"):
        region = [gamma <= corollary_1_boundary(mu, printed=printed) for gamma, mu in _FINE]
        yield marks(f"Corollary 1, second form {name}: marks the same region", region, wins)
    cases = [win is not False for win, (_, mu) in zip(wins, _FINE, strict=True) if mu >= 0.5**0.5]
    yield _always("Zero-Wait-2 wins at every γ once μ ≥ 0.7071", cases, "rate pairs")

    helps = [below(wait_1(gamma, mu, 2), zero_wait_1(gamma, mu)) for gamma, mu in _FINE]
    region = [closed_form.waiting_helps(*rates) for rates in _FINE]
    yield marks("Corollary 2, first form: marks where waiting helps", region, helps)
    region = [mu != 0.5 and gamma >= 2 * mu**2 / (1 - 2 * mu) for gamma, mu in _FINE]
    yield marks("Corollary 2, second form as printed: marks the same region", region, helps)
    region = [found and mu < 0.5 for found, (_, mu) in zip(region, _FINE, strict=True)]
    yield marks("Corollary 2, second form for μ < 1/2 only", region, helps)
    cases = [optimum(*rates, 1).thresholds == {0: 1} for rates in _PAPER if rates[1] > 0.366]
    yield _always("Zero-Wait-1 is the 1-Packet optimum once μ > 0.366", cases, "rate pairs")


def _structure() -> Iterator[Claim]:
    one, two = ({rates: optimum(*rates, packets, CAP) for rates in _PAPER} for packets in (1, 2))
    cases = [each.threshold_form for each in (*one.values(), *two.values())]
    yield _always("The optimal policies have threshold form", cases, "systems")
    found = one[0.4, 0.2].thresholds[0]
    yield Claim(
        "At γ = 0.4, μ = 0.2 the empty system idles for δ ≤ 2", f"sends from {found}", found == 3
    )
    cases = [one[rates].thresholds[0] == two[rates].thresholds[0] for rates in _PAPER]
    yield _always("The empty system's threshold is the same for K = 1 and 2", cases, "rate pairs")
    cases = [
        two[slow, mu].thresholds[updates] <= two[fast, mu].thresholds[updates]  # type: ignore[operator]
        for (slow, fast), mu, updates in product(pairwise(GAMMAS), MUS, (0, 1))
    ]
    yield _always("Thresholds do not fall as γ rises", cases, "steps in γ")

    cases = []
    for gamma, mu in _FEW[:2]:
        mdp = build_mdp(System(gamma, mu, 2, CAP))
        advantage = next(islice(sweeps(mdp), 500, None)).advantage
        cases += (advantage[mdp.masks[:, 1] & (mdp.states[:, 2] == 1)] > -_EQUAL).tolist()
    yield _always(
        "With one request in service, idling is optimal", cases, "states (sending may tie)"
    )


def _numbers() -> Iterator[Claim]:
    best = [closed_form.best_beta(gamma, 0.1) for gamma in GAMMAS]
    yield Claim("At μ = 0.1 the best β grows with γ", f"β = {best}", best[0] <= best[1] <= best[2])
    for cap, against, limit in (None, "the optimum", _EQUAL), (100, "the optimum at cap 100", 0.01):
        errors = [
            wait_1(gamma, 0.1, beta) - optimum(gamma, 0.1, 1, cap).average_age
            for gamma, beta in zip(GAMMAS, best, strict=True)
        ]
        claim = "The best Wait-1 " + ("looks optimal at the paper's cap" if cap else "is optimal")
        yield _agree(claim, errors, against, limit)
    for mu, cap in (0.2, 46), (0.4, 26):
        hidden = 1 - optimum(0.4, mu, 1, cap).average_age / optimum(0.4, mu, 1).average_age
        claim = f"A cap above {cap - 1} is enough at γ = 0.4, μ = {mu}"
        yield Claim(claim, f"cap {cap} hides {hidden:.3%} of the age", hidden < 0.001)

    ages = {
        rates: [zero_wait_1(*rates), zero_wait_2(*rates)]
        + [optimum(*rates, packets).average_age for packets in (1, 2)]
        for rates in _PAPER
    }
    cases = [each[3] <= min(each) + _EQUAL for each in ages.values()]
    yield _always("The 2-Packet optimum is the best of the four policies", cases, "rate pairs")
    cases = [
        all(np.less(ages[gamma, fast], ages[gamma, slow]))
        for gamma, (slow, fast) in product(GAMMAS, pairwise(MUS))
    ]
    yield _always("Every policy's age falls as μ rises", cases, "steps in μ")
    cases = [abs(each[1] - each[3]) < _EQUAL for (_, mu), each in ages.items() if mu >= 0.8]
    yield _always("Zero-Wait-2 is the 2-Packet optimum at high μ (0.8 up)", cases, "rate pairs")
    rising = [ages[gamma, 0.2][1] for gamma in GAMMAS]
    listed = ", ".join(f"{age:.2f}" for age in rising)
    claim = "At low μ (0.2), Zero-Wait-2 gets worse as γ rises"
    yield Claim(claim, f"ages {listed}", rising == sorted(rising))
