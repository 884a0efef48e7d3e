"""Values as they travel between processes."""

import pickle
from typing import Any

import cloudpickle
import numpy as np
from distributed.protocol import Serialize, to_serialize

_LARGEST_INLINE = 2**16  # Bytes. Larger messages are frames of their own, which are copied less.


def packed(value: object) -> bytes | Serialize:
    """A value pickled, in the form in which Dask sends it fastest."""
    data = cloudpickle.dumps(value, protocol=5)
    if len(data) <= _LARGEST_INLINE:
        return data
    return to_serialize(np.frombuffer(data, np.uint8))


def unpacked(data: Any) -> Any:
    """Within one process, Dask may hand it over as it was packed."""
    return pickle.loads(data.data if isinstance(data, Serialize) else data)
