"""A policy as tables and as pictures, with one module for each kind of problem."""

from aoi_gym.report.policy.base import PolicyReport
from aoi_gym.report.policy.system import SystemPolicyReport
from aoi_gym.views.base import View
from aoi_gym.views.system import SystemView


def policy_report(view: View) -> PolicyReport:
    """The report for this kind of problem. No other code that shows a problem asks its kind."""
    if isinstance(view, SystemView):
        return SystemPolicyReport(view)

    # These imports load SciPy's sparse algebra, which a system seldom needs.
    from aoi_gym.report.policy.fleet import FleetPolicyReport
    from aoi_gym.report.policy.model import ModelPolicyReport
    from aoi_gym.views.fleet import FleetView
    from aoi_gym.views.model import ModelView

    if isinstance(view, ModelView):
        return ModelPolicyReport(view)
    if isinstance(view, FleetView):
        return FleetPolicyReport(view)
    return PolicyReport()
