"""The addresses of SciPy's special functions, which machine code calls for each lane."""

import ctypes
import functools
import re

import numpy as np
import scipy


def has(ufunc: np.ufunc) -> bool:
    name = ufunc.__name__
    return getattr(scipy.special, name, None) is ufunc and address(name, ufunc.nin) is not None


@functools.cache
def address(name: str, arguments: int) -> int | None:
    """Of the form for so many doubles. It takes one more argument, an int that is to be 0."""
    from scipy.special import cython_special

    signature = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_in = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    for exported, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", exported):
            try:
                return pointer_in(capsule, signature)
            except ValueError:  # It is the form for other types.
                continue
    return None
