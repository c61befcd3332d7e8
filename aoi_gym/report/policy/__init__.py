"""A policy as tables and as pictures, with one module for each kind of problem."""

from aoi_gym.exact.problems import scorer_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.fleet.definition import Fleet
from aoi_gym.mdp.definition.model import Model
from aoi_gym.report.policy.base import PolicyReport
from aoi_gym.report.policy.system import SystemPolicyReport
from aoi_gym.two_way.system import System
from aoi_gym.views.base import View


def policy_report(problem: View | Scorer) -> PolicyReport:
    """The report for this kind of problem. No other code that shows a problem asks its kind."""
    scorer = scorer_of(problem)
    view = scorer.view
    if isinstance(view.problem, System):
        return SystemPolicyReport(scorer)

    # These imports load SciPy's sparse algebra, which a system seldom needs.
    from aoi_gym.report.policy.fleet import FleetPolicyReport
    from aoi_gym.report.policy.model import ModelPolicyReport

    if isinstance(view.problem, Model):
        return ModelPolicyReport(scorer)
    return FleetPolicyReport(scorer) if isinstance(view.problem, Fleet) else PolicyReport(scorer)
