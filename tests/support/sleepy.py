"""A model whose members are costly but need no processor, so that many workers fit on few cores."""

import os
import time
from collections import Counter
from typing import NamedTuple

import numpy as np

import dask_hhpf as hh

SLOWNESS = "SLEEPY_SLOWNESS"  # A variable of the environment, by which a process sleeps longer.
LEDGER = "SLEEPY_LEDGER"  # Another, which names the file in which it notes each member's step.


def model(seconds=0.02, spread=0.0, long_from=np.inf):
    """Costs are lognormal if they have a `spread`, and 10 minutes from the time `long_from` on."""

    def step(x, *, t, random):
        costs = seconds * np.exp(spread * random.normal(size=len(x)) - spread**2 / 2)
        began = time.time()
        if path := os.environ.get(LEDGER):
            with open(path, "a") as ledger:
                ledger.write("".join(f"{os.getpid()} {t} {began} {cost}\n" for cost in costs))
        slowness = float(os.environ.get(SLOWNESS, 1))
        time.sleep(slowness * (600 if t >= long_from else costs.sum()))
        return np.column_stack([0.8 * x[:, 0] + np.tanh(x[:, 1]), 0.7 * x[:, 1]])

    return hh.Model(variables=2, step=step, noise_covariance=0.2)


class Step(NamedTuple):
    process: int
    t: float
    began: float
    cost: float


def steps_in(ledger):
    lines = ledger.read_text().split("\n")[:-1] if ledger.exists() else []
    return [Step(int(pid), *map(float, rest)) for pid, *rest in map(str.split, lines)]


def by_process(ledger, since=0):
    return Counter(step.process for step in steps_in(ledger) if step.t >= since)


def set_environment(ledger, slowness=1):
    os.environ.update({LEDGER: str(ledger), SLOWNESS: str(slowness)})
