"""Imported once by the process from which a benchmark's runs are forked.

Starting Numba, or listing a model, takes longer than a short run, and this way is done once.
"""

import gc
import os
from contextlib import suppress

from aoi_gym.bench import jobs, suite
from aoi_gym.bench.workers import SCENARIOS_TO_SOLVE
from aoi_gym.report.comparison import reference_rows

# A fault will show again in the runs, which can report it.
with suppress(Exception):
    for _name in os.environ.get(SCENARIOS_TO_SOLVE, "").split():
        reference_rows(suite.scenario(_name))
    _scenario = {"": suite.scenario("two-even-v1")}
    jobs.execute(*jobs.plan(_scenario, {"tabular": [1000]}, [0]))
gc.freeze()
