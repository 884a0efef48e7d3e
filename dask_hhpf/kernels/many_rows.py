"""Many rows of the bootstrap filter, with no Python between them.

The loop calls the very machine code that a single row does, by its addresses.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.kernels.bootstrap import Layout, Rules, analyse, examples
from dask_hhpf.kernels.cache import kernel, part
from dask_hhpf.kernels.integrate import Averages, Scale, evaluate, integrate
from dask_hhpf.kernels.lanes import Lanes, in_double
from dask_hhpf.kernels.products import sparse_product
from dask_hhpf.kernels.rowwise import column_total, gaussian_log_density
from dask_hhpf.kernels.tiles import call_kernel


class Motion(NamedTuple):
    """The calls of `integrate` that carry the particles to each row."""

    slow: Scale  # Their steps and noises are replaced by each row's.
    fast: Scale
    moves: np.ndarray  # For each row: the slow step and noise, and the fast ones.
    steps: np.ndarray
    clock: np.ndarray  # Of all the rows' steps, or of none if time does not matter.
    keys: np.ndarray
    limits: np.ndarray
    totals: np.ndarray  # The variables that return to zero after a row.
    rk4: bool
    split: bool


class Sensing(NamedTuple):
    """Functions are records' addresses, 0 for none."""

    values: np.ndarray  # (rows, observed); NaN where missing.
    variance: np.ndarray
    columns: np.ndarray  # The outputs that are observed.
    # H for those in compressed rows; with no starts, they are variables themselves.
    starts: np.ndarray
    indices: np.ndarray
    entries: np.ndarray
    function: int
    outputs: int  # Of the function.
    law: int  # Without one the errors are Gaussian.
    terms: int  # What the law gives for each reading: its density, and any unexplained variance.
    clock: np.ndarray  # (rows, values)
    keys: np.ndarray  # 0 if the function does not draw.


class Code(NamedTuple):
    """The addresses of the kernels that the rows need; 0 for the others."""

    integrate: int
    product: int
    sensor: int
    law: int
    likelihood: int
    analyse: int


def code_for(lanes: Lanes, dtype: np.dtype, motion: Motion, sensing: Sensing) -> Code:
    """The arguments here only show their types, which must be those that `run_rows` passes."""
    states = np.empty((0, 0), dtype)
    table = np.empty((0, 0))
    line = np.empty(0)
    whole = np.empty(0, np.int64)
    moves = motion.slow, motion.fast, Averages(), motion.clock, 0, False, False, 0, 0
    matrix = sensing.starts, sensing.indices, sensing.entries
    has_law = bool(sensing.law)
    return Code(
        integrate.address(lanes, states, states, states, states, states, *moves),
        sparse_product.address(*matrix, table) if sensing.starts.size else 0,
        evaluate.address(lanes, 0, 0, states, states, line, 0, 0) if sensing.function else 0,
        evaluate.address(in_double(lanes), 0, 0, table, table, line, 0, 0) if has_law else 0,
        column_total.address(table, whole)
        if has_law
        else gaussian_log_density.address(table, line, line),
        analyse.address(*examples(dtype)),
    )


@part
def _moving(scale: Scale, step: float, noise: float) -> Scale:
    roots = scale.root_starts, scale.root_columns, scale.root_values
    return Scale(scale.drift, scale.diffusion, step, noise, scale.is_map, *roots)


@part
def _columns(values: np.ndarray, wanted: np.ndarray, out: np.ndarray, first: int) -> None:
    """Add the `wanted` columns to those of `out`, from its `first` on."""
    for i in range(wanted.size):
        for particle in range(len(values)):
            out[particle, np.uint64(first + i)] += values[particle, np.uint64(wanted[i])]


@kernel
def run_rows(
    lanes: Any,
    code: Code,
    slow: np.ndarray,
    fast: np.ndarray,
    log_weight: np.ndarray,
    motion: Motion,
    sensing: Sensing,
    first: int,
    has_first_row: bool,
    sample_keys: np.ndarray,
    resample_keys: np.ndarray,
    rules: Rules,
    layout: Layout,
    out: np.ndarray,
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """From the row at index `first` on, until `out` is full or a row must be left to the filter.

    Returns that row's index, and the states and log-weights before it.
    """
    x = slow.copy()
    z = fast.copy()
    weights = log_weight.copy()
    count = len(x)
    none = np.empty((0, 0), x.dtype)
    observed = sensing.columns.size
    zero: Any = np.int64(0)  # No constant, which Numba would give a type of its own.
    begun = zero
    for row in range(first):
        begun += motion.steps[row]
    for row in range(first, len(out)):
        # The forecast.
        new_x = x
        new_z = z
        steps = motion.steps[row]
        if steps:
            new_x = x.copy() if motion.totals.size else x
            for column in motion.totals:
                for particle in range(count):
                    new_x[particle, column] = 0
            move = motion.moves[row]
            scales = _moving(motion.slow, move[0], move[1]), _moving(motion.fast, move[2], move[3])
            clock = motion.clock[begun * (motion.clock.shape[1] > 1) :]
            how = clock, steps, motion.rk4, motion.split, motion.keys[row], zero
            states = lanes, new_x, z, none, none, motion.limits
            arguments = states + scales + (Averages(zero, zero, zero, zero, steps < 0),) + how
            new_x, moved_z, _, _ = call_kernel(code.integrate, (x, x, x, x), arguments)
            new_z = moved_z if motion.fast.drift else z
            begun += steps

        # What the sensor gives for every observed output.
        every = np.asarray(new_x, np.float64)
        now = sensing.clock[row]
        if sensing.starts.size:
            matrix = sensing.starts, sensing.indices, sensing.entries, every
            every = call_kernel(code.product, every, matrix)
        elif sensing.function:
            every = np.zeros((count, observed))
        if sensing.function:
            key = sensing.keys[row]
            asked = lanes, sensing.function, sensing.outputs, new_x, new_z, now, key, zero
            _columns(call_kernel(code.sensor, x, asked), sensing.columns, every, zero)

        # The likelihood of the readings that are present.
        present = np.empty(observed, np.int64)
        values = np.empty(observed)
        variance = np.empty(observed)
        read = np.empty((1, 2 * observed))
        size = zero
        for i in range(observed):
            present[size] = i
            values[size] = read[0, i] = sensing.values[row, i]
            variance[size] = read[0, observed + i] = sensing.variance[row, i]
            size += not np.isnan(values[size])
        present = present[:size]
        sensed = every
        if size < observed or sensing.terms > 1:
            sensed = np.zeros((count, max(sensing.terms, 1) * size))
            _columns(every, present, sensed, zero)
        if sensing.law:
            wanted = lanes, sensing.law, sensing.terms * observed, every, read, now, zero, zero
            terms = call_kernel(code.law, every, wanted)
            log_likelihood = call_kernel(code.likelihood, weights, (terms, present))
            if sensing.terms > 1:
                _columns(terms, present + observed, sensed, size)
        else:
            gaussian = sensed, values[:size], variance[:size]
            log_likelihood = call_kernel(code.likelihood, weights, gaussian)

        forecast = new_x, new_z, weights, log_likelihood, sensed, every, present, variance
        keys = has_first_row and row == 0, sample_keys[row], resample_keys[row]
        analysis = forecast + keys + (rules, layout, out[row])
        is_done, new_x, new_z, new_weights = call_kernel(
            code.analyse, (size < 0, x, z, weights), analysis
        )
        if not is_done:
            return row, x, z, weights
        x = new_x
        z = new_z
        weights = new_weights
    return len(out), x, z, weights
