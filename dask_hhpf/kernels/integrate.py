"""The compiled SDE solver. A tile of particles stays in cache for all its steps.

One loop serves as the micro-solver (slow scale frozen), the macro-step (fast scale frozen), the
full system (neither) and a plain evaluation (both).
"""

from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.kernels.arguments import RANDOM_ROWS
from dask_hhpf.kernels.cache import bare_part, inner_part, kernel, part
from dask_hhpf.kernels.lanes import widen
from dask_hhpf.kernels.laws import GROUP
from dask_hhpf.kernels.random import fill_normal, mix, seed_lanes
from dask_hhpf.kernels.tiles import aligned, call, hold, tile_of, width_of


class Scale(NamedTuple):
    """How one scale moves in one step. Functions are records' addresses, 0 for none."""

    drift: int  # Without one the scale is frozen.
    diffusion: int
    step: float
    noise: float  # Multiplies the root or the diffusion.
    is_map: bool  # Whether `drift` gives the next state. Only the slow scale's may, moving alone.
    # The noise covariance's root in compressed rows (uint32, uint32, float32). Without starts it is
    # bidiagonal, and the values are each row's entries below and on the diagonal.
    root_starts: np.ndarray
    root_columns: np.ndarray
    root_values: np.ndarray


class Averages(NamedTuple):
    """What to average over the states after `skip` steps: one function, and another's square."""

    skip: int = 0
    plain: int = 0
    squared: int = 0
    size: int = 0
    centred: bool = False  # The square is that of `plain`'s distance from its mean.


@bare_part
def _load(memory: np.ndarray, row: int, width: int, source: np.ndarray, start: int) -> None:
    """Transpose particles into a tile. Lanes past the last particle repeat it."""
    used = np.uint64(min(width, len(source) - start))
    size = np.uint64(source.shape[1])
    flat = source.flat
    for i in range(size):
        to = (np.uint64(row) + i) * np.uint64(width)
        at = np.uint64(start) * size + i
        for lane in range(used):
            memory[to + lane] = flat[at + lane * size]
        for lane in range(used, np.uint64(width)):
            memory[to + lane] = memory[to + used - np.uint64(1)]


@bare_part
def _save(memory: np.ndarray, row: int, width: int, target: np.ndarray, start: int) -> None:
    size = np.uint64(target.shape[1])
    flat = target.flat
    for i in range(size):
        at = (np.uint64(row) + i) * np.uint64(width)
        to = np.uint64(start) * size + i
        for lane in range(np.uint64(min(width, len(target) - start))):
            flat[to + lane * size] = memory[at + lane]


@inner_part
def _seed_dice(lanes: Any, dice: np.ndarray, key: int, first: int) -> None:
    """Seed the draws of a function, for the slots from `first` on."""
    seed = mix(key, 2)
    for lane in range(width_of(lanes)):
        dice[lane] = mix(seed, first + lane)


@part
def _add(target: Any, source: Any, factor: float, size: int) -> None:
    for i in range(size):
        target[i] += factor * source[i]


@bare_part
def _combine(
    scale: Scale,
    size: int,
    is_single: bool,
    rk4: bool,
    noisy: bool,
    stages: Any,
    amplitude: Any,
    state: Any,
    draws: Any,
) -> None:
    """Move the state by the stages made so far, and add the noise if `noisy`."""
    now, a, b, c = stages
    noise = scale.noise
    starts, columns, values = scale[5:]

    def moved(i: int) -> Any:
        u = now[i]
        return u + ((a[i] - u) + (c[i] - u) + 2.0 * (b[i] - u)) * (1 / 3) if rk4 else a[i]

    if not (noisy and noise):
        for i in range(size):
            now[i] = moved(i)
        return
    fill_normal(state, draws, size, is_single)
    if scale.diffusion:
        for i in range(size):
            now[i] = moved(i) + noise * amplitude[i] * widen(draws[i], now[i])
    elif starts.size == 0:
        before = draws[0]
        for i in range(size):
            mixed = values[2 * i] * before + values[2 * i + 1] * draws[i]
            now[i], before = moved(i) + noise * widen(mixed, now[i]), draws[i]
    else:
        for i in range(size):
            mixed = 0.0 * draws[i]
            for entry in range(starts[i], starts[i + 1]):
                mixed += values[entry] * draws[columns[entry]]
            now[i] = moved(i) + noise * widen(mixed, now[i])


@kernel
def integrate(
    lanes: Any,
    x: np.ndarray,
    z: np.ndarray,
    offset: np.ndarray,
    own: np.ndarray,
    limits: np.ndarray,
    slow: Scale,
    fast: Scale,
    averages: Averages,
    clock: np.ndarray,
    steps: int,
    rk4: bool,
    split: bool,
    key: int,
    first: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Take `steps` steps of RK4 or Euler on the drift, each followed by the noise.

    With `split` the noise comes before the drift too, so a scale's `noise` is that of half a step.
    `x` is (particles, slow) and `z` (particles, fast), or one row for all if it is frozen. `offset`
    is added to the slow drift unless it has no rows. Returns x, z and the two averages; a frozen
    scale or an unwanted average comes back without rows. `clock` holds what varies in time, at each
    step's start, middle and end, shape (steps, 3, values); or (1, 1, values) if time stands still.
    `own` has a column for each parameter that differs between the particles. `limits` has the slow
    variables' lower and upper bounds as its two columns, at which each step stops; or no rows.
    """
    width = width_of(lanes)
    count, m = x.shape
    n = z.shape[1]
    p = averages.size
    is_single = m + n == 1
    new_x = np.empty((count if slow.drift else 0, m), x.dtype)
    new_z = np.empty((count if fast.drift else 0, n), x.dtype)
    means = np.empty((count if averages.plain else 0, p), x.dtype)
    squares = np.empty((count if averages.squared else 0, p), x.dtype)

    # Rows of the working memory. All four stages of a frozen scale are the same rows.
    x_gap = m if slow.drift else 0
    z_gap = n if fast.drift else 0
    # A drift with a constant noise needs neither spare rows nor zeros.
    has_spare = p > 0 or slow.is_map or slow.diffusion != 0 or fast.diffusion != 0
    longest = max(m, n, p)
    z_row = m + 3 * x_gap
    offset_row = z_row + n + 3 * z_gap
    mean_row = offset_row + (m if len(offset) else 0)
    spare_row = mean_row + 2 * p
    memory = aligned((spare_row + (m + 2 * longest if has_spare else 0)) * width, new_x)
    draw_memory = aligned((longest + 3) * width, np.empty((0, 0), np.float32))
    state_memory = np.empty(8 * width, np.uint32)

    def at(row: int) -> Any:
        return tile_of(lanes, memory, row)

    xs = at(0), at(x_gap), at(2 * x_gap), at(3 * x_gap)
    zs = at(z_row), at(z_row + z_gap), at(z_row + 2 * z_gap), at(z_row + 3 * z_gap)
    shift = at(offset_row)
    mean = at(mean_row)
    square = at(mean_row + p)
    sigma = at(spare_row)
    spare = at(spare_row + m)
    zeros = at(spare_row + m + longest)
    draws = tile_of(lanes, draw_memory, 0)
    state = tile_of(lanes, state_memory, 0)
    dice_memory = np.zeros(RANDOM_ROWS * max(width, GROUP) + own.shape[1] * width, np.uint64)
    own_memory = dice_memory[RANDOM_ROWS * max(width, GROUP) :].view(x.dtype)
    dice = np.int64(dice_memory.ctypes.data)
    moment = clock.strides[1] * (clock.shape[1] > 1)
    tick = 3 * moment
    share = 1.0 / max(steps - averages.skip, 1)

    def amplitudes(now: int) -> None:
        if slow.diffusion:
            call(slow.diffusion, xs[0], zs[0], zeros, sigma, 1.0, now, dice)
        if fast.diffusion:
            call(fast.diffusion, xs[0], zs[0], zeros, spare, 1.0, now, dice)

    def kick() -> None:
        """Add the noise alone. The flags are no constants, which would be compiled apart."""
        _combine(
            slow, m, is_single, not split, split, (xs[0], xs[0], xs[0], xs[0]), sigma, state, draws
        )
        _combine(
            fast, n, is_single, not split, split, (zs[0], zs[0], zs[0], zs[0]), spare, state, draws
        )

    for start in range(0, count, width):
        _load(memory, np.int64(0), width, x, start)
        if n and (start == 0 or len(z) > 1):
            _load(memory, z_row, width, z, start)
        if len(offset):
            _load(memory, offset_row, width, offset, start)
        if len(own):
            _load(own_memory, np.int64(0), width, own, start)
        if slow.noise or fast.noise:
            seed_lanes(state_memory, width, key, first + start, is_single)
        if slow.is_map or p:  # A rate cannot draw.
            _seed_dice(lanes, dice_memory, key, first + start)
        for i in range(2 * p):
            mean[i] = 0.0

        for step in range(steps):
            begun = np.int64(clock.ctypes.data) + step * tick
            amplitudes(begun)
            if split:
                kick()
            if slow.is_map:
                call(slow.drift, xs[0], zs[0], zeros, xs[1], 1.0, begun, dice)
            for stage in range(int(slow.is_map), 4):
                # The last stage adds its slope to the state, which by then holds the other three.
                if stage == (3 if rk4 else 1):
                    if slow.drift:
                        _combine(slow, m, is_single, rk4, not split, xs, sigma, state, draws)
                    if fast.drift:
                        _combine(fast, n, is_single, rk4, not split, zs, spare, state, draws)
                    if not rk4:
                        break
                factor = (0.5, 0.5, 1.0, 1 / 6)[stage] if rk4 else 1.0
                to = (stage + 1) & 3
                then = begun + (stage + 1) // 2 * moment
                if slow.drift:
                    call(
                        slow.drift,
                        xs[stage],
                        zs[stage],
                        xs[0],
                        xs[to],
                        factor * slow.step,
                        then,
                        dice,
                    )
                    if len(offset):
                        _add(xs[to], shift, factor * slow.step, m)
                if fast.drift:
                    call(
                        fast.drift,
                        xs[stage],
                        zs[stage],
                        zs[0],
                        zs[to],
                        factor * fast.step,
                        then,
                        dice,
                    )
            if split:
                amplitudes(begun + 2 * moment)
                kick()
            for i in range(len(limits)):
                value = xs[0][i]
                within = np.minimum(np.maximum(value, limits[i, 0]), limits[i, 1])
                xs[0][i] = np.where(abs(value) < np.inf, within, np.nan)
            if step >= averages.skip and averages.centred:
                # Welford's update: the mean square less the squared mean cancels far from zero.
                call(averages.plain, xs[0], zs[0], zeros, spare, 1.0, begun, dice)
                newest = 1.0 / (step - averages.skip + 1)
                for i in range(p):
                    gap = spare[i] - mean[i]
                    mean[i] += newest * gap
                    square[i] += share * (1 - newest) * gap * gap
                continue
            if step >= averages.skip and averages.plain:
                call(averages.plain, xs[0], zs[0], mean, mean, share, begun, dice)
            if step >= averages.skip and averages.squared:
                call(averages.squared, xs[0], zs[0], zeros, spare, 1.0, begun, dice)
                for i in range(p):
                    square[i] += share * spare[i] * spare[i]

        if slow.drift:
            _save(memory, np.int64(0), width, new_x, start)
        if fast.drift:
            _save(memory, z_row, width, new_z, start)
        if averages.plain:
            _save(memory, mean_row, width, means, start)
        if averages.squared:
            _save(memory, mean_row + p, width, squares, start)
    hold(memory)
    hold(draw_memory)
    hold(state_memory)
    hold(dice_memory)
    hold(clock)
    return new_x, new_z, means, squares


@kernel
def evaluate(
    lanes: Any,
    function: int,
    size: int,
    x: np.ndarray,
    z: np.ndarray,
    clock: np.ndarray,
    key: int,
    first: int,
) -> np.ndarray:
    """A function's `size` results for each particle. `z` may be one row for all.

    `clock` is one row of it. With a `key` of 0 the function does not draw.
    """
    width = width_of(lanes)
    count, m = x.shape
    n = z.shape[1]
    results = np.empty((count, size), x.dtype)
    memory = aligned((m + n + 2 * size) * width, results)
    dice = np.zeros(RANDOM_ROWS * max(width, GROUP), np.uint64)
    slow = tile_of(lanes, memory, 0)
    fast = tile_of(lanes, memory, m)
    out = tile_of(lanes, memory, m + n)
    zeros = tile_of(lanes, memory, m + n + size)
    now = np.int64(clock.ctypes.data)
    for start in range(0, count, width):
        _load(memory, np.int64(0), width, x, start)
        if n and (start == 0 or len(z) > 1):
            _load(memory, m, width, z, start)
        if key:
            _seed_dice(lanes, dice, key, first + start)
        call(function, slow, fast, zeros, out, 1.0, now, np.int64(dice.ctypes.data))
        _save(memory, m + n, width, results, start)
    hold(memory)
    hold(dice)
    hold(clock)
    return results
