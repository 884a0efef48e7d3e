"""Draw the README's picture: python -m benchmarks.picture docs/images/ocean.png"""

import sys

from matplotlib.figure import Figure

import dask_hhpf as hh
from benchmarks.problems import gyre_twin

if __name__ == "__main__":
    model, sensor, twin = gyre_twin(rows=60)
    run = hh.assimilate(model, sensor, twin, filter=hh.LETKF(particles=25, half_width=0.142))
    figure = Figure((11, 3), layout="constrained")
    for quantity, ax in zip(("readings", "estimate", "error"), figure.subplots(1, 3), strict=True):
        hh.plots.field_map(run, twin, quantity=quantity, ax=ax).set_title(quantity, loc="right")
    figure.savefig(sys.argv[1], dpi=90)
