"""A fit of twelve numbers of a linear model from a poor start, on one core.

python -m benchmarks.many_numbers [--seeds N]
"""

import argparse
import time

import dask_hhpf as hh
from tests.support import four_series

_ROWS = 150


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    model = four_series.model()
    for seed in range(parser.parse_args().seeds):
        table = four_series.readings(_ROWS, seed)
        began = time.process_time()
        found = hh.fit(
            model,
            four_series.SENSOR,
            table,
            between=four_series.BETWEEN,
            seed=seed,
            scheduler="sync",
        )
        seconds = time.process_time() - began
        start = four_series.shortfall(list(model.parameters.values()), table)
        end = four_series.shortfall(found["estimate"].values, table)
        print(
            f"Twin {seed}: from {start:.0f} below the exact maximum to {end:.2f}, "
            f"in {seconds:.0f} s of CPU time, with {found.attrs['runs']:,} runs whose noise is "
            f"{found['run_noise'].item():.2f}"
        )


if __name__ == "__main__":
    main()
