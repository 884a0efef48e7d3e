"""Import the package on a worker, without stopping its heartbeat. This module must stay light."""

import asyncio
from importlib import import_module


async def preload() -> None:
    """Dask would import it on the event loop, and a slow disk would make the worker seem dead."""
    await asyncio.to_thread(import_module, "dask_hhpf.engine.dask.tasks")
