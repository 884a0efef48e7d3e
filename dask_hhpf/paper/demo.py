"""The paper's main experiment from end to end."""

import itertools
from pathlib import Path

import dask_hhpf as hh

SPIN_UP_ROWS = 64


def run_demo(folder: Path, overwrite: bool) -> str:
    """Unless told to overwrite, a second demo goes to a numbered folder inside the first."""
    names = "twin.zarr", "run.zarr", "report.html"
    candidates = itertools.chain([folder], (folder / str(n) for n in itertools.count(2)))
    folder = next(f for f in candidates if overwrite or not any((f / n).exists() for n in names))
    twin_path, run_path, report_path = (folder / name for name in names)

    model, sensor = hh.models.lorenz96_two_scale(), hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=20.0, seed=1, out=twin_path, overwrite=overwrite)
    run = hh.assimilate(
        model,
        sensor,
        twin,
        filter=hh.Optimal(particles=100, noise_inflation=4.0),
        seed=1,
        out=run_path,
        overwrite=overwrite,
        scheduler="local",
        workers=2,
        progress=True,
    )
    scores = hh.score(run, twin, skip=SPIN_UP_ROWS)
    hh.report(run, twin, out=report_path, skip=SPIN_UP_ROWS, overwrite=overwrite)
    return (
        f"RMSE of the filter:        {scores['rmse'].item():.3f}\n"
        f"RMSE of the observations:  {scores['observation_rmse'].item():.3f}\n"
        f"Store:  {run_path}\nReport: {report_path}"
    )
