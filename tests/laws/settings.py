"""For each setting, a small problem where it applies, and for some, one where it does not."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import dask_hhpf as hh
from tests.laws.functions import TEMPLATE

DYNAMICS = [hh.Full, hh.Homogenized, hh.Closure]
WEIGHTED = [hh.Direct, hh.Optimal, hh.Control]
LOCALIZED = [hh.LETKF, hh.Local]
ITERATIVE = [hh.IEnKS, hh.ESMDA]
FILTERS = [*WEIGHTED, hh.EqualWeights, hh.EnKF, *LOCALIZED, hh.Block, *ITERATIVE]
AVERAGED = [hh.Homogenized, hh.Closure]


def decay(x):
    return -0.5 * x


def coupled(x, z):
    return -0.5 * x + z[:, -3:]


def relax(x, z):
    return 0.3 * np.sin(x[:, np.arange(z.shape[1]) % 3]) - z


def narrow(residual, variance):
    return -2 * residual**2 / variance


def step_that_shows_its_batch(x):
    return 0.9 * x + 0.01 * len(x)


def fast_step_that_shows_its_batch(x, z, *, dt):
    return z + dt * (relax(x, z) + 0.001 * len(x))


def changed(problem, **parts):
    """A problem with more settings in some parts. `None` takes a setting away."""
    problem = dict(problem)
    for part, changes in parts.items():
        if part == "observations":
            problem[part] = changes
        else:
            merged = problem[part] | changes
            problem[part] = {name: value for name, value in merged.items() if value is not None}
    return problem


TABLE = pd.DataFrame({"time": [1.0, 2.0, 3.0], "x1": [1.0, 2.0, 1.0], "x2": [2.0, 1.0, 3.0]})
MEMBERS = np.random.default_rng(0).normal(size=(16, 3))
RAIN = {"time": [0.0, 1.5, 2.0, 9.0], "rain": [0.0, 3.0, 1.0, 2.0]}

PLAIN = {
    "model": {
        "variables": 3,
        "drift": decay,
        "noise_covariance": 0.5,
        "macro_step": 0.25,
        "positions": "line",
    },
    "sensor": {"variance": 0.5},
    "filter": {"particles": 16},
    "dynamics": {},
    "observations": TABLE,
}
NO_NOISE = changed(PLAIN, model={"noise_covariance": None})
CURVED = changed(PLAIN, model={"drift": np.sin})
NO_POSITIONS = changed(PLAIN, model={"positions": None})
COORDINATES = changed(PLAIN, model={"positions": [0.0, 1.0, 9.0]})
FROM_MEMBERS = changed(PLAIN, model={"prior": MEMBERS})
VAGUE = changed(PLAIN, model={"prior_covariance": 1e4}, filter={"particles": 64})
RESAMPLED = changed(PLAIN, filter={"resample_below": 1.0})
SHORT_STEPS = changed(PLAIN, model={"macro_step": 0.125})
STEP = changed(PLAIN, model={"drift": None, "step": step_that_shows_its_batch})
PROGRAM = changed(
    PLAIN,
    model={"drift": None, "macro_step": None, "program": ["cp", "{input}", "{output}"]},
    filter={"particles": 4},
    observations=TABLE[:1],
)
SLOW_PROGRAM = changed(PROGRAM, model={"program": ["sh", "-c", "sleep 0.1; cp input.nc output.nc"]})
FUSSY_PROGRAM = changed(  # It fails in a folder that has the file that it leaves.
    PROGRAM,
    model={"program": ["sh", "-c", "set -C; : > program.py && cp input.nc output.nc"]},
    observations=TABLE[:2],
)
PARAMETER = changed(PLAIN, model={"drift": lambda x, *, rate: -rate * x, "parameters": {"rate": 1}})
INPUTS = changed(PLAIN, model={"drift": lambda x, *, rain: rain - x, "inputs": RAIN})
DATES = changed(
    PLAIN,
    model={"start": "2024-01-01", "time_unit": "days"},
    observations=TABLE.assign(time=pd.date_range("2024-01-02", periods=3)),
)
STUDENT = changed(PLAIN, sensor={"error": "student-t"})
COUNTS = changed(
    PLAIN,
    sensor={"variance": None, "function": np.exp, "error": "negative-binomial", "dispersion": 2.0},
)
FAST = changed(
    PLAIN,
    model={
        "drift": coupled,
        "fast_variables": 3,
        "fast_drift": relax,
        "epsilon": 0.4,
        "fast_noise_covariance": 0.5,
    },
    dynamics={"micro_step": 0.0625},
)
ONLY_AVERAGED = changed(
    FAST, model={"fast_noise_covariance": 0.01}, dynamics={"fluctuations": False}
)
QUIET_FAST = changed(FAST, model={"fast_noise_covariance": None})
FAST_STEP = changed(FAST, model={"fast_drift": None, "fast_step": fast_step_that_shows_its_batch})
COLUMNS = xr.Dataset(
    {"heat": (("depth", "x"), np.zeros((2, 3)))}, {"depth": [0.0, 10.0], "x": [0.0, 1.0, 2.0]}
)
FIELDS = changed(
    PLAIN,
    model={
        "variables": COLUMNS,
        "drift": lambda fields: {"heat": -0.5 * fields["heat"]},
        "positions": None,
    },
    observations=pd.DataFrame({"time": [0.5, 1.0], "depth": 0.0, "x": 1.0, "heat": [1.0, 2.0]}),
)
# What keeps each kind of dynamics quick, beneath a trial's own settings.
QUICK = {
    hh.Homogenized: {"skip": 1, "window": 4},
    hh.Closure: {"skip": 16, "window": 8, "trajectories": 16, "training_steps": 4},
}


class Trial(NamedTuple):
    """A setting of a class is given a value, in a problem that otherwise has these classes."""

    owner: type
    name: str
    value: Any
    problem: dict
    filter: type = hh.Direct

    def __str__(self):
        return f"{self.owner.__name__}.{self.name}"


def trials(owners, problem, filter=hh.Direct, **values):
    owners = owners if isinstance(owners, list) else [owners]
    return [
        Trial(owner, name, value, problem, filter)
        for owner in owners
        for name, value in values.items()
    ]


WHERE_THEY_APPLY = [
    *trials(
        hh.Model,
        PLAIN,
        variables=["x2", "x1", "x3"],
        drift=lambda x: -x,
        noise_covariance=0.1,
        noise_length=2.0,
        prior_mean=2.0,
        prior_covariance=2.0,
        prior_length=2.0,
        prior=MEMBERS,
        lower=-0.5,
        upper=1.5,
        accumulate="x1",
        macro_step=0.5,
        start=-1.0,
    ),
    *trials(hh.Model, FROM_MEMBERS, prior=MEMBERS + 1),
    *trials(hh.Model, STEP, step=lambda x: 0.5 * x),
    *trials(
        hh.Model, changed(STEP, model={"step": np.negative, "noise_covariance": 0}), integer=True
    ),
    *trials(hh.Model, PROGRAM, program=["true"]),
    *trials(hh.Model, SLOW_PROGRAM, timeout=1e-9),
    *trials(hh.Model, FUSSY_PROGRAM, template=TEMPLATE, restart=["program.py"]),
    *trials(hh.Model, NO_NOISE, diffusion=np.cos),
    *trials(hh.Model, PARAMETER, parameters={"rate": 0.2}),
    *trials(
        hh.Model,
        INPUTS,
        inputs=RAIN | {"rain": [1.0, 0.0, 0.0, 1.0]},
        interpolation="hold",
        input_format=hh.FileFormat(missing=[3.0]),
    ),
    *trials(hh.Model, DATES, time_unit="weeks"),
    *trials(hh.Model, PLAIN, hh.LETKF, positions="ring"),
    *trials(hh.Model, COORDINATES, hh.LETKF, period=[10.0]),
    *trials(
        hh.Model,
        FAST,
        fast_variables=4,
        fast_drift=lambda x, z: -z,
        fast_noise_covariance=0.2,
        fast_prior_mean=1.0,
        fast_prior_covariance=2.0,
        epsilon=0.5,
    ),
    *trials(hh.Model, QUIET_FAST, fast_diffusion=lambda x, z: np.cos(z)),
    *trials(hh.Model, FAST_STEP, fast_step=lambda x, z, *, dt: (1 - dt) * z),
    *trials(
        hh.Sensor,
        PLAIN,
        variance=2.0,
        observe=["x1"],
        function=np.abs,
        names=["x2", "x1", "x3"],
        error="laplace",
        likelihood=lambda y, predicted: -np.abs(y - predicted),
        increments=True,
        period=1.5,
        reject_beyond=1.0,
    ),
    *trials(hh.Sensor, PLAIN, error=narrow),
    *trials(hh.Sensor, changed(PLAIN, sensor={"names": ["x1", "x2", "x3"]}), matrix=2 * np.eye(3)),
    *trials(hh.Sensor, PLAIN, hh.LETKF, positions=[2.0, 1.0, 0.0]),
    *trials(hh.Sensor, STUDENT, degrees_of_freedom=10.0),
    *trials(hh.Sensor, COUNTS, dispersion=20.0),
    *trials(hh.Sensor, PLAIN, span=1.0),
    *trials(hh.Sensor, FIELDS, window=1.0, footprint=1.5),
    *trials(FILTERS, PLAIN, particles=20, noise_inflation=2.0),
    *trials(WEIGHTED, RESAMPLED, resample_below=0.01, jitter=1.0, resampling="multinomial"),
    *trials(WEIGHTED, changed(RESAMPLED, filter={"jitter": 0.5}), jitter=2.0),
    *trials(hh.EqualWeights, PLAIN, resampling="multinomial"),
    *trials([*WEIGHTED, hh.Local], VAGUE, rescue=False),
    *trials(hh.EqualWeights, SHORT_STEPS, nudging=5.0, nudging_start=0.1, keep=0.5),
    *trials(hh.EnKF, PLAIN, update="square-root"),
    *trials([hh.EnKF, hh.LETKF], PLAIN, rotate=True),
    *trials([hh.EnKF, *LOCALIZED], PLAIN, inflation=1.2),
    *trials([hh.EnKF, *LOCALIZED], PLAIN, inflation="adaptive"),
    *trials([*LOCALIZED, *ITERATIVE], PLAIN, half_width=0.8),
    *trials([*LOCALIZED, *ITERATIVE], FIELDS, vertical_half_width=4.0),
    *trials(hh.Local, PLAIN, jitter=1.0, kalman_share=0.5),
    *trials(hh.Local, changed(PLAIN, filter={"jitter": 0.5}), jitter=2.0),
    *trials(hh.IEnKS, CURVED, iterations=1, window=2, inflation=1.2, rotate=False),
    *trials(hh.ESMDA, CURVED, passes=2),
    *trials(hh.Block, PLAIN, blocks=2),
    *trials(hh.Block, PLAIN, blocks=[["x1", "x3"], ["x2"]]),
    *trials(hh.Full, PLAIN, macro_step=0.5),
    *trials(AVERAGED, FAST, fluctuations=False),
    *trials(AVERAGED, ONLY_AVERAGED, macro_step=0.125, skip=12, window=6, replicas=2),
    *trials(hh.Full, FAST, micro_step=0.05, integrator="strang", precision="float32"),
    *trials(AVERAGED, ONLY_AVERAGED, micro_step=0.05, integrator="strang", precision="float32"),
    *trials([hh.Full, hh.Homogenized], STEP, batch=8),
    *trials(hh.Closure, changed(FAST_STEP, dynamics={"fluctuations": False}), batch=8),
    *trials(
        hh.Closure, ONLY_AVERAGED, degree=1, trajectories=12, training_steps=6, training_seed=1
    ),
]

# Dynamics may be given settings for a fast scale on a model that has none.
WHERE_THEY_DO_NOT_APPLY = [
    *trials(
        hh.Model,
        PLAIN,
        timeout=5.0,
        template=TEMPLATE,
        restart=["state.bin"],
        interpolation="hold",
        input_format=hh.FileFormat(missing=[3.0]),
        inputs=RAIN,
        parameters={"unused": 1.0},
        fast_drift=relax,
        fast_step=fast_step_that_shows_its_batch,
        fast_noise_covariance=1.0,
        fast_diffusion=np.cos,
        fast_prior_mean=1.0,
        fast_prior_covariance=2.0,
        epsilon=0.1,
        period=[5.0],
    ),
    *trials(hh.Model, NO_POSITIONS, period=[5.0], noise_length=1.0, prior_length=1.0),
    *trials(hh.Model, NO_NOISE, noise_length=1.0),
    *trials(hh.Model, FIELDS, positions="ring"),
    *trials(hh.Sensor, PLAIN, degrees_of_freedom=10.0, dispersion=2.0, window=1.0, footprint=1.0),
    *trials(hh.Sensor, NO_POSITIONS, positions=[2.0, 1.0, 0.0]),
    *trials(hh.Sensor, COUNTS, variance=1.0),
    *trials(hh.Sensor, FIELDS, names=["warmth"], positions=[1.0]),
    *trials([hh.Direct, hh.EnKF], NO_NOISE, noise_inflation=2.0),
    *trials([*LOCALIZED, *ITERATIVE], PLAIN, vertical_half_width=4.0),
    *trials(hh.Full, PLAIN, batch=8),
    *trials(hh.Full, STEP, integrator="euler", macro_step=0.5),
    *trials(hh.Full, PROGRAM, integrator="euler", batch=2),
    *trials(hh.Closure, PLAIN, degree=1),
]
