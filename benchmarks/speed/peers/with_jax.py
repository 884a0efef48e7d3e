"""The micro-solver in JAX: one `jit` around a `scan`, mapped over blocks of particles."""

import functools
import os
import time
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.speed import numpy_model as model
from benchmarks.speed.peers.serving import serve


def _solve_block(block: tuple[Any, Any, Any]) -> tuple[Any, Any]:
    x, z, key = block
    force, step = x.repeat(model.SECTOR, axis=0), model.MICRO_STEP / model.EPSILON
    on, below = (jnp.asarray(band, z.dtype) for band in model.noise_bands(model.FAST, step))

    def drift(z: Any) -> Any:
        # The barrier has XLA store each stage. Fused, it is recomputed for every neighbour.
        ring = jax.lax.optimization_barrier(jnp.concatenate([z[-1:], z, z[:2]]))
        return ring[2:-1] * (ring[:-3] - ring[3:]) - ring[1:-2] + force

    def draw(key: Any) -> Any:
        # In single precision at either precision, as in our kernel.
        return jax.random.normal(key, (z.size,), jnp.float32).reshape(z.shape)

    def advance(carry: Any, given: Any) -> tuple[Any, None]:
        # Carrying the next draws keeps XLA from fusing the generator into both of their uses.
        (z, total, white), (key, counts) = carry, given
        mixed = on * white + jnp.pad(below * white[:-1], ((1, 0), (0, 0)))
        z = model.runge_kutta(drift, z, step) + mixed
        return (z, total + counts * z, draw(key)), None

    steps = model.SKIP + model.WINDOW
    keys, counts = jax.random.split(key, steps + 1), jnp.arange(steps) >= model.SKIP
    start = z, jnp.zeros_like(z), draw(keys[0])
    (z, total, _), _ = jax.lax.scan(advance, start, (keys[1:], counts))
    return z, model.sector_sums(total) / (model.SECTOR * model.WINDOW)


@functools.cache
def _prepared(blocks: int, block: int, precision: str) -> tuple[Any, Any]:
    random = model.generator(0)
    parts = zip(*(model.prior(block, random) for _ in range(blocks)), strict=True)
    x, z = (jnp.asarray(part, precision) for part in parts)
    given = x, z, jax.random.split(jax.random.key(0), blocks)
    return jax.jit(lambda given: jax.lax.map(_solve_block, given)).lower(given).compile(), given


def answer(particles: int, block: int, precision: str) -> dict[str, Any]:
    solve, given = _prepared(particles // block, block, precision)
    started = time.perf_counter()
    _, means = jax.block_until_ready(solve(given))
    return {"seconds": time.perf_counter() - started, "spread": float(means.std())}


if __name__ == "__main__":
    os.environ["XLA_FLAGS"] = "--xla_cpu_prefer_vector_width=512"
    jax.config.update("jax_enable_x64", True)
    # On a CPU this is faster than the default, "rbg" and "unsafe_rbg" generators.
    jax.config.update("jax_threefry_partitionable", False)
    serve(answer)
