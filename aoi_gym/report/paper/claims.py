"""A claim of the paper, with what computation says of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from aoi_gym.report.text import Table

# Two ages that are this close count as equal.
TOLERANCE = 1e-8


class Claim(NamedTuple):
    """What the paper says, what was computed, and whether the two agree."""

    claim: str
    computed: str
    holds: bool


def values_agree(
    claim: str, errors: Sequence[float], reference: str, tolerance: float = TOLERANCE
) -> Claim:
    """A claim that holds if each error, measured against what ``reference`` names, is small."""
    worst = max(abs(error) for error in errors)
    computed = f"within {worst:.0e} of {reference}, in {len(errors)} cases"
    return Claim(claim, computed, bool(worst < tolerance))


def always_true(claim: str, cases: Sequence[bool], cases_name: str) -> Claim:
    """A claim that holds if it does in every case. ``cases_name`` says what the cases are."""
    return Claim(claim, f"true at {sum(cases):,} of {len(cases):,} {cases_name}", all(cases))


def claims_table(claims: list[Claim]) -> Table:
    rows = [[claim, computed, "yes" if holds else "no"] for claim, computed, holds in claims]
    return Table("The paper's claims", ["claim", "computed", "holds"], rows)


def corollary_1_boundary(mu: float, *, printed: bool) -> float:
    """The γ in Corollary 1's second form. Its denominator is printed as 2 + μ̄, and should be 2μ̄."""
    mu_bar = 1 - mu
    denominator = 2 + mu_bar if printed else 2 * mu_bar
    if denominator == 0:
        return math.inf
    return mu * (math.sqrt(mu_bar * (5 - mu)) - mu_bar) / denominator
