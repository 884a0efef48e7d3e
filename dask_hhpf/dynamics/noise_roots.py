"""A constant noise in the form in which the compiled solver mixes it."""

import numpy as np

from dask_hhpf.system.component import Component
from dask_hhpf.system.correlated import Correlated


def fits_single(part: Component) -> bool:
    """Whether the noise is well within float32's range, in which the kernel mixes it."""
    variance = part.noise.variance
    if isinstance(part.noise, Correlated):  # Its root is not square.
        return False
    return bool(((variance == 0) | ((variance > 1e-60) & (variance < 1e60))).all())


def compressed_root(part: Component) -> tuple[np.ndarray, ...]:
    """The noise's root as a `Scale` holds it, in single precision like the draws that it mixes."""
    none = np.empty(0, np.uint32)
    if not fits_single(part):
        return none, none, np.empty(0, "f4")
    root = part.noise.root
    rows = np.repeat(np.arange(root.shape[0]), np.diff(root.indptr))
    if (rows - root.indices < 2).all():
        pairs = np.column_stack([np.r_[0, root.diagonal(-1)], root.diagonal()])
        return none, none, pairs.ravel().astype("f4")
    return root.indptr.astype(np.uint32), root.indices.astype(np.uint32), root.data.astype("f4")
