"""Names for the array types in signatures, and a sum over arrays."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]


def weighted_sum(weights: Floats, values: Floats) -> float:
    """The dot product of two vectors, on one thread.

    ``weights @ values`` hands a long vector to the threads of the linear algebra library. While
    another core is busy, waiting for them can take longer than solving a whole model.
    """
    return float(np.sum(weights * values))
