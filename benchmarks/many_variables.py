"""Peak memory of `simulate` and two rows of `local`, on Lorenz '96 with every variable read.

python -m benchmarks.many_variables [--variables N]
"""

import argparse
import resource
import sys

import dask_hhpf as hh

_MEMBERS = 32


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=1_000_000)
    variables = parser.parse_args().variables
    model = hh.models.lorenz96(K=variables)
    sensor = hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=2 * model.macro_step)
    before = peak_bytes()
    hh.assimilate(model, sensor, twin, filter=hh.Local(particles=_MEMBERS), scheduler="sync")
    print(f"Ensemble                  {8 * _MEMBERS * variables / 1e9:.2f} GB")
    print(f"Peak before the filter    {before / 1e9:.2f} GB")
    print(f"Peak                      {peak_bytes() / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
