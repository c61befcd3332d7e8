"""The benchmark, from its scenarios to its report.

``study`` has ``benchmark``, which does it all. ``suite`` names the scenarios, ``jobs`` plans the
runs and does one, and ``workers`` does many. ``records`` stores them, and ``selection`` picks those
to do and to report. ``standings`` ranks the agents, and ``report`` writes that up with ``tables``,
``policy_tables`` and ``figures``.
"""
