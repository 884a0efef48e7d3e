"""Our micro-solver and whole filter step against micro-solvers in NumPy and JAX, on one core."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask_hhpf as hh
from benchmarks.speed import numpy_model, ours
from benchmarks.speed.peers.process import VERSIONS, peer
from benchmarks.speed.results import Result
from benchmarks.speed.timing import Contender, fastest, interleave, one_core, timed

PARTICLES = 1024
_TRIAL_PARTICLES = 128
_BLOCKS = [16, 32, 64, 128]
_PRECISIONS: list[Any] = ["float64", "float32"]


def _in_blocks(particles: int, block: int) -> float:
    random = numpy_model.generator(0)
    states = [numpy_model.prior(block, random) for _ in range(particles // block)]
    return timed(lambda: [numpy_model.micro_solve(x, z, random) for x, z in states])()


def _jax(ask: Callable[..., Any], precision: str, particles: int, block: int) -> float:
    return ask(particles=particles, precision=precision, block=block)["seconds"]


def measure(repeats: int) -> Result:
    model, result = hh.models.lorenz96_two_scale(), Result()
    twin = ours.twin(model, 6)
    baselines = {"NumPy": _in_blocks}

    with one_core(), peer("jax") as ask:
        contenders: dict[str, Contender] = {}
        for name, baseline in baselines.items():
            block = fastest(partial(baseline, _TRIAL_PARTICLES), _BLOCKS)
            result.details[f"block of {name}"] = block
            contenders[f"{name} micro-solver, float64"] = partial(baseline, PARTICLES, block)
        for precision in _PRECISIONS:
            jax = partial(_jax, ask, precision)
            block = fastest(partial(jax, _TRIAL_PARTICLES), _BLOCKS)
            result.details[f"block of JAX {VERSIONS['jax']}, {precision}"] = block
            dynamics = hh.Homogenized(precision=precision)
            run = ours.Prepared(model, twin, dynamics, ours.paper_filter(PARTICLES))
            kernel = ours.micro_solver(model, PARTICLES, precision, calls=4)
            run.filter_step()
            jax(PARTICLES, block)
            contenders[f"JAX micro-solver, {precision}"] = partial(jax, PARTICLES, block)
            contenders[f"Our micro-solver, {precision}"] = kernel
            contenders[f"Our filter step, {precision}"] = run.filter_step
        seconds = interleave(contenders, repeats, warm_up=False)

    def compare(our: str, their: str) -> None:
        label = f"{our}, N = {PARTICLES:,}, against the {their}"
        result.add(label, seconds[their] / seconds[our])

    for name in baselines:
        compare("Our filter step, float64", f"{name} micro-solver, float64")
        compare("Our filter step, float32", f"{name} micro-solver, float64")
        compare("Our micro-solver, float64", f"{name} micro-solver, float64")
    for precision in _PRECISIONS:
        compare(f"Our filter step, {precision}", f"JAX micro-solver, {precision}")
    for name, times in seconds.items():
        each = times / (PARTICLES * numpy_model.UPDATES)
        result.add(f"{name}, per fast variable and micro-step", each * 1e9, "ns")
    return result
