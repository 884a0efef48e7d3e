"""Time dask-hhpf beside NumPy, JAX, DAPPER and particles: `python -m benchmarks.speed`.

The peers' environments import parts of this package, so this file imports no library.
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
