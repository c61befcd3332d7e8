"""Imported once by the process from which a benchmark's runs are forked.

Starting Numba and loading its kernels takes longer than a short run, and this way is done once.
"""

import gc
from contextlib import suppress

from aoi_gym.learn import jobs, suite

# A fault will show again in the runs, which can report it.
with suppress(Exception):
    _scenario = {"": suite.scenario("two-even-v1")}
    jobs.execute(*jobs.plan(_scenario, {"tabular": [1000]}, [0]))
gc.freeze()
