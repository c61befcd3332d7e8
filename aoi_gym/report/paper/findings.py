"""What the paper reads from its numerical results, checked by computation."""

from collections.abc import Iterator
from itertools import islice, pairwise, product
from typing import Any, NamedTuple

from aoi_gym.exact.solving import build_mdp
from aoi_gym.mdp.solvers.rvi import sweeps
from aoi_gym.report.paper.claims import TOLERANCE, Claim, always_true, values_agree
from aoi_gym.report.paper.common import CAP, GAMMAS, MUS, SAMPLE_RATE_PAIRS, optimal_age, optimum
from aoi_gym.two_way import closed_form
from aoi_gym.two_way.system import System

_RATE_PAIRS = list(product(GAMMAS, MUS))
# The column of e_s in the paper's state for K = 2.
_REQUEST_IN_SERVICE = 2


class _Ages(NamedTuple):
    """The average ages of the paper's four policies, at one pair of rates."""

    zero_wait_1: float
    zero_wait_2: float
    optimum_1: float
    optimum_2: float


def check_findings() -> Iterator[Claim]:
    yield from _thresholds()
    yield _idling_behind_a_request()
    yield from _best_wait_1()
    yield from _sufficient_caps()
    yield from _four_policies()


def _thresholds() -> Iterator[Claim]:
    def threshold(gamma: float, mu: float, packets: int, updates: int = 0) -> Any:
        return optimum(gamma, mu, packets, CAP).thresholds[updates]

    cases = [
        optimum(gamma, mu, packets, CAP).threshold_form
        for gamma, mu, packets in product(GAMMAS, MUS, (1, 2))
    ]
    yield always_true("The optimal policies have threshold form", cases, "systems")

    first_send = threshold(0.4, 0.2, packets=1)
    claim = "At γ = 0.4, μ = 0.2 the empty system idles for δ ≤ 2"
    yield Claim(claim, f"sends from {first_send}", bool(first_send == 3))

    cases = [threshold(gamma, mu, 1) == threshold(gamma, mu, 2) for gamma, mu in _RATE_PAIRS]
    claim = "The empty system's threshold is the same for K = 1 and 2"
    yield always_true(claim, cases, "rate pairs")

    cases = [
        threshold(lower_gamma, mu, 2, updates) <= threshold(higher_gamma, mu, 2, updates)
        for (lower_gamma, higher_gamma), mu, updates in product(pairwise(GAMMAS), MUS, (0, 1))
    ]
    yield always_true("Thresholds do not fall as γ rises", cases, "steps in γ")


def _idling_behind_a_request() -> Claim:
    cases = []
    for gamma, mu in SAMPLE_RATE_PAIRS[:2]:
        mdp = build_mdp(System(gamma, mu, 2, CAP))
        extra_cost_of_sending = next(islice(sweeps(mdp), 500, None)).advantage
        could_queue = mdp.masks[:, 1] & (mdp.states[:, _REQUEST_IN_SERVICE] == 1)
        cases += (extra_cost_of_sending[could_queue] > -TOLERANCE).tolist()
    claim = "With one request in service, idling is optimal"
    return always_true(claim, cases, "states (sending may tie)")


def _best_wait_1() -> Iterator[Claim]:
    mu = 0.1
    betas = [closed_form.best_beta(gamma, mu) for gamma in GAMMAS]
    yield Claim("At μ = 0.1 the best β grows with γ", f"β = {betas}", betas == sorted(betas))

    def errors(cap: int | None) -> list[float]:
        return [
            closed_form.wait_1(gamma, mu, beta) - optimal_age(gamma, mu, 1, cap)
            for gamma, beta in zip(GAMMAS, betas, strict=True)
        ]

    yield values_agree("The best Wait-1 is optimal", errors(cap=None), "the optimum")
    claim = "The best Wait-1 looks optimal at the paper's cap"
    yield values_agree(claim, errors(cap=100), "the optimum at cap 100", tolerance=0.01)


def _sufficient_caps() -> Iterator[Claim]:
    for mu, cap in (0.2, 46), (0.4, 26):
        hidden = 1 - optimal_age(0.4, mu, 1, cap) / optimal_age(0.4, mu, 1)
        claim = f"A cap above {cap - 1} is enough at γ = 0.4, μ = {mu}"
        yield Claim(claim, f"cap {cap} hides {hidden:.3%} of the age", bool(hidden < 0.001))


def _four_policies() -> Iterator[Claim]:
    def ages_at(gamma: float, mu: float) -> _Ages:
        return _Ages(
            closed_form.zero_wait_1(gamma, mu),
            closed_form.zero_wait_2(gamma, mu),
            optimal_age(gamma, mu, packets=1),
            optimal_age(gamma, mu, packets=2),
        )

    all_ages = [ages_at(gamma, mu) for gamma, mu in _RATE_PAIRS]
    cases = [ages.optimum_2 <= min(ages) + TOLERANCE for ages in all_ages]
    yield always_true("The 2-Packet optimum is the best of the four policies", cases, "rate pairs")

    cases = []
    for gamma, (lower_mu, higher_mu) in product(GAMMAS, pairwise(MUS)):
        by_policy = zip(ages_at(gamma, lower_mu), ages_at(gamma, higher_mu), strict=True)
        cases.append(all(after < before for before, after in by_policy))
    yield always_true("Every policy's age falls as μ rises", cases, "steps in μ")

    at_high_mu = [ages_at(gamma, mu) for gamma, mu in _RATE_PAIRS if mu >= 0.8]
    cases = [abs(ages.zero_wait_2 - ages.optimum_2) < TOLERANCE for ages in at_high_mu]
    yield always_true("Zero-Wait-2 is the 2-Packet optimum at high μ (0.8 up)", cases, "rate pairs")

    by_gamma = [closed_form.zero_wait_2(gamma, 0.2) for gamma in GAMMAS]
    computed = "ages " + ", ".join(f"{age:.2f}" for age in by_gamma)
    claim = "At low μ (0.2), Zero-Wait-2 gets worse as γ rises"
    yield Claim(claim, computed, by_gamma == sorted(by_gamma))
