"""Names for array types, and arrays as signals carry them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def as_lists(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Return named arrays as JSON values."""
    return {name: values.tolist() for name, values in arrays.items()}
