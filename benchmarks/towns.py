"""The time of a row of the block filter, from 10 towns to 1,000, on one core.

python -m benchmarks.towns
"""

import time

import dask_hhpf as hh
from tests.support.towns import reports, towns

_PARTICLES = 500
_DAYS = 5, 25


def seconds_per_row(count: int) -> float:
    """From two lengths of run, so that setting up does not count."""
    model = towns(count)
    sensor = reports(count)
    twin = hh.simulate(model, sensor, duration=_DAYS[1], seed=1)
    method = hh.Block(particles=_PARTICLES)

    def seconds(days: int) -> float:
        began = time.process_time()
        with hh.Assimilation(model, sensor, filter=method, scheduler="sync") as live:
            live.update(twin.isel(time=slice(days)))
        return time.process_time() - began

    short, long = (min(seconds(days) for _ in range(3)) for days in _DAYS)
    return (long - short) / (_DAYS[1] - _DAYS[0])


def main() -> None:
    times = {count: seconds_per_row(count) for count in (10, 100, 1000)}
    for count, seconds in times.items():
        ratio = seconds / count / (times[10] / 10)
        print(
            f"{count:>5,} towns: {1e3 * seconds:6.1f} ms a row; for each town, {ratio:.2f} of 10's"
        )


if __name__ == "__main__":
    main()
