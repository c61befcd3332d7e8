"""A policy as tables and as pictures, with one module for each kind of problem."""

from aoi_gym.exact.system.view import SystemView
from aoi_gym.exact.view import View
from aoi_gym.report.policy.base import PolicyReport
from aoi_gym.report.policy.system import SystemPolicyReport


def policy_report(view: View) -> PolicyReport:
    """The report for this kind of problem. No other code that shows a problem asks its kind."""
    if isinstance(view, SystemView):
        return SystemPolicyReport(view)

    # These imports load SciPy's sparse algebra, which a system seldom needs.
    from aoi_gym.exact.fleet.view import FleetView
    from aoi_gym.exact.model.view import ModelView
    from aoi_gym.report.policy.fleet import FleetPolicyReport
    from aoi_gym.report.policy.model import ModelPolicyReport

    if isinstance(view, ModelView):
        return ModelPolicyReport(view)
    if isinstance(view, FleetView):
        return FleetPolicyReport(view)
    return PolicyReport()
