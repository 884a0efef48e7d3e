"""Draw the README's picture: python -m benchmarks.picture docs/images/hidden.png"""

import sys

from matplotlib.figure import Figure

import dask_hhpf as hh

if __name__ == "__main__":
    model = hh.models.lorenz96_two_scale()
    sensor = hh.Sensor(variance=1.0, observe=[f"x{k}" for k in range(1, 37, 2)])
    twin = hh.simulate(model, sensor, duration=6.0, seed=1)
    run = hh.assimilate(model, sensor, twin, filter=hh.Local(), seed=1)
    figure = Figure((9, 2.6), layout="constrained")
    hh.plots.estimate(run, twin["truth"], variable="x2", ax=figure.subplots())
    figure.savefig(sys.argv[1], dpi=100)
