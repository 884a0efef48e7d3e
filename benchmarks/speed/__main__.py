"""Run the chosen measures, save each, then print the table and draw the plot of all saved ones."""

import argparse
import logging
import os
import sys
import time
from importlib import import_module
from pathlib import Path

from benchmarks.speed import ROOT
from benchmarks.speed.peers.process import PeerError

MEASURES = [
    *("step", "workers", "engine", "overhead", "accuracy", "lorenz63", "startup"),
    *("kalman", "gyre", "epidemics", "volatility", "tracing"),
    *("dynamics", "peak", "small", "user_model", "scaling", "methods"),
]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="*",
        choices=MEASURES,
        default=MEASURES,
        metavar="NAME",
        help=f"any of {', '.join(MEASURES)}; with no name, just print and draw what is saved",
    )
    parser.add_argument("--repeats", type=int, default=5, metavar="N", help="rounds (default 5)")
    folder = ROOT / "benchmarks" / "results" / "speed"
    parser.add_argument("--out", type=Path, default=folder, metavar="DIR", help="for the results")
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    return arguments


def main() -> int:
    arguments = _arguments()
    # BLAS reads these when NumPy is first imported. Workers and peers inherit them.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    os.environ["DASK_HHPF_DASHBOARD_ADDRESS"] = "127.0.0.1:0"  # Two clusters run at once.
    from benchmarks.speed import plot, results
    from dask_hhpf.errors import RunError

    logging.getLogger("dask_hhpf").setLevel(logging.ERROR)  # Small ensembles do collapse.
    arguments.out.mkdir(parents=True, exist_ok=True)
    failed = []
    for name in arguments.only:
        started = time.monotonic()
        try:
            result = import_module(f"benchmarks.speed.measures.{name}").measure(arguments.repeats)
        except (PeerError, RunError) as error:
            failed.append(name)
            print(f"{name}: {error}", file=sys.stderr)
        else:
            results.save(arguments.out, name, result)
            print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr)

    records = results.load(arguments.out, MEASURES)
    table = results.table(records)
    (arguments.out / "table.md").write_text(table + "\n", encoding="utf-8")
    print(table)
    if points := [point for record in records.values() for point in record["points"]]:
        plot.draw(points, arguments.out / "error_against_time.png")
    if failed:
        print(f"Not measured in this run: {', '.join(failed)}.", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
