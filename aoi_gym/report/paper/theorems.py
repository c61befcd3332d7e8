"""Each theorem, lemma and corollary of the paper, under its number there, checked by computation.

As in the paper, μ̄ is 1 − μ.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, product

import numpy as np
from scipy.sparse.csgraph import connected_components

from aoi_gym.exact.solving import build_mdp
from aoi_gym.mdp.solvers.rvi import sweeps
from aoi_gym.report.paper.claims import Claim, always_true, corollary_1_boundary, values_agree
from aoi_gym.report.paper.common import FINE_RATES, GAMMAS, MUS, SAMPLE_RATE_PAIRS, optimum
from aoi_gym.solution import Policy
from aoi_gym.two_way import closed_form, policies
from aoi_gym.two_way.closed_form import wait_1, zero_wait_1, zero_wait_2
from aoi_gym.two_way.evaluation.chain import exact_occupancy
from aoi_gym.two_way.system import System

# An expectation over a delay is summed directly over these values.
_DELAYS = np.arange(1, 2001)

# For each pair of γ and μ, whether one policy has a lower age than another.
Wins = dict[tuple[float, float], bool]


def check_theorems() -> Iterator[Claim]:
    yield from _lemma_1_and_theorem_1()
    yield from _theorems_2_to_4()
    yield from _lemmas_2_to_4()
    yield from _lemma_5()
    yield _lemma_6()
    yield from _corollary_1()
    yield from _corollary_2()


def _lemma_1_and_theorem_1() -> Iterator[Claim]:
    connected = []
    errors = []
    for (gamma, mu), packets in product(SAMPLE_RATE_PAIRS, (1, 2)):
        mdp = build_mdp(System(gamma, mu, packets, age_cap=20))
        either_action = mdp.transitions[0] + mdp.transitions[1]
        component_count, _ = connected_components(either_action, connection="strong")
        connected.append(component_count == 1)

        # With a damping of 1, this is Algorithm 1 as printed.
        sweep = next(islice(sweeps(mdp, damping=1), 1000, None))
        best = optimum(gamma, mu, packets, cap=20).average_cost
        errors.append(max(best - sweep.lower_bound, sweep.upper_bound - best))
    claim = "Lemma 1: the MDP is weakly accessible"
    yield always_true(claim, connected, "systems: every state can lead to every other")
    yield values_agree("Theorem 1: RVI converges to the optimum", errors, "policy iteration")


def _theorems_2_to_4() -> Iterator[Claim]:
    def chain_age(system: System, policy: Policy) -> float:
        return exact_occupancy(system, policy).averages().age

    errors_2 = []
    errors_3 = []
    errors_4 = []
    for gamma, mu in SAMPLE_RATE_PAIRS:
        one_packet = System(gamma, mu, packets=1)
        two_packets = System(gamma, mu, packets=2)
        age = chain_age(one_packet, policies.zero_wait(one_packet))
        errors_2.append(zero_wait_1(gamma, mu) - age)
        age = chain_age(two_packets, policies.zero_wait(two_packets))
        errors_3.append(zero_wait_2(gamma, mu) - age)
        for beta in 2, 7:
            age = chain_age(one_packet, policies.wait_1(one_packet, beta))
            errors_4.append(wait_1(gamma, mu, beta) - age)
    reference = "the policy's Markov chain"
    yield values_agree("Theorem 2: the age of Zero-Wait-1", errors_2, reference)
    yield values_agree("Theorem 3: the age of Zero-Wait-2", errors_3, reference)
    yield values_agree("Theorem 4: the age of Wait-1", errors_4, reference)


def _lemmas_2_to_4() -> Iterator[Claim]:
    """The moments of the wait Z = max(β − Y, 0) after an update with the delay Y."""
    errors_2 = []
    errors_3 = []
    errors_4 = []
    for mu, beta in product((0.1, 0.4, 0.9), (1, 2, 9)):
        probabilities = mu * (1 - mu) ** (_DELAYS - 1)
        waits = (beta - _DELAYS).clip(0)
        tail = (1 - mu) ** beta  # P(Y > β)

        mean_z = (beta * mu + tail - 1) / mu
        mean_zy = (mu + beta * mu + tail * (2 - mu + beta * mu) - 2) / mu**2
        mean_zz = (2 + (beta * mu) ** 2 - mu - 2 * beta * mu - tail * (2 - mu)) / mu**2
        errors_2.append(mean_z - probabilities @ waits)
        errors_3.append(mean_zy - probabilities @ (waits * _DELAYS))
        errors_4.append(mean_zz - probabilities @ waits**2)
    yield values_agree("Lemma 2: E[Z] for the wait Z", errors_2, "the direct sum")
    yield values_agree("Lemma 3: E[ZY] for the wait Z", errors_3, "the direct sum")
    yield values_agree("Lemma 4: E[Z²] for the wait Z", errors_4, "the direct sum")


def _lemma_5() -> Iterator[Claim]:
    best_is_bounded = []
    simpler_bound_holds = []
    rates = [step / 20 for step in range(1, 21)]
    for gamma, mu in product(rates, rates):
        beta_max = closed_form.beta_max(gamma, mu)
        best_beta = min(range(1, 3 * beta_max + 10), key=partial(wait_1, gamma, mu))
        best_is_bounded.append(best_beta <= beta_max)

        denominator = mu**2 + gamma * mu
        simpler_bound = max(2 * gamma / denominator - 1, 0) + math.sqrt(2 / denominator)
        simpler_bound_holds.append(beta_max <= simpler_bound + 1e-9)
    yield always_true("Lemma 5: the best β is at most β^max", best_is_bounded, "rate pairs")
    yield always_true("β^max is under its simpler O(1/μ) bound", simpler_bound_holds, "rate pairs")


def _lemma_6() -> Claim:
    """A request with the delay X finds the update link busy if the update before it is slower."""
    errors = []
    for gamma, mu in SAMPLE_RATE_PAIRS:
        if mu == 1:
            continue  # The link is never busy.
        # P(X = x, and the link is busy), for each x.
        joint = gamma * (1 - gamma) ** (_DELAYS - 1) * (1 - mu) ** _DELAYS
        either_delivers = mu + gamma * (1 - mu)
        errors.append(gamma * (1 - mu) / either_delivers - joint.sum())
        errors.append(1 / either_delivers - joint @ _DELAYS / joint.sum())
    claim = "Lemma 6: the probability of a busy link, and E[X] given it"
    return values_agree(claim, errors, "the direct sum")


def _corollary_1() -> Iterator[Claim]:
    def as_printed(gamma: float, mu: float) -> bool:
        return gamma <= corollary_1_boundary(mu, printed=True)

    def corrected(gamma: float, mu: float) -> bool:
        return gamma <= corollary_1_boundary(mu, printed=False)

    wins = _where_it_beats_zero_wait_1(zero_wait_2)
    conditions = {
        "first form: marks where Zero-Wait-2 wins": closed_form.zero_wait_2_wins,
        "second form as printed (2 + μ̄): marks the same region": as_printed,
        "second form corrected (2μ̄): marks the same region": corrected,
    }
    for name, condition in conditions.items():
        yield _marks_the_wins(f"Corollary 1, {name}", condition, wins)

    # A tie is no loss.
    never_loses = [
        wins.get((gamma, mu), True)
        for gamma, mu in product(FINE_RATES, FINE_RATES)
        if mu >= math.sqrt(0.5)
    ]
    yield always_true("Zero-Wait-2 wins at every γ once μ ≥ 0.7071", never_loses, "rate pairs")


def _corollary_2() -> Iterator[Claim]:
    def as_printed(gamma: float, mu: float) -> bool:
        return mu != 0.5 and gamma >= 2 * mu**2 / (1 - 2 * mu)

    def corrected(gamma: float, mu: float) -> bool:
        return mu < 0.5 and as_printed(gamma, mu)

    wins = _where_it_beats_zero_wait_1(partial(wait_1, beta=2))
    conditions = {
        "first form: marks where waiting helps": closed_form.waiting_helps,
        "second form as printed: marks the same region": as_printed,
        "second form for μ < 1/2 only": corrected,
    }
    for name, condition in conditions.items():
        yield _marks_the_wins(f"Corollary 2, {name}", condition, wins)

    never_waits = [
        optimum(gamma, mu, packets=1).thresholds == {0: 1}
        for gamma, mu in product(GAMMAS, MUS)
        if mu > 0.366
    ]
    claim = "Zero-Wait-1 is the 1-Packet optimum once μ > 0.366"
    yield always_true(claim, never_waits, "rate pairs")


def _where_it_beats_zero_wait_1(age_at: Callable[[float, float], float]) -> Wins:
    """Compare a policy's closed form with Zero-Wait-1's over the fine grid, leaving out ties."""
    wins = {}
    for gamma, mu in product(FINE_RATES, FINE_RATES):
        saving = zero_wait_1(gamma, mu) - age_at(gamma, mu)
        if abs(saving) >= 1e-11:
            wins[gamma, mu] = saving > 0
    return wins


def _marks_the_wins(claim: str, condition: Callable[[float, float], bool], wins: Wins) -> Claim:
    agrees = [condition(gamma, mu) == won for (gamma, mu), won in wins.items()]
    return always_true(claim, agrees, "rate pairs (ties left out)")
