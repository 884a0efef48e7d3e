"""Every accepted setting has an effect: it changes the result, or is refused, or is warned of."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import dask_hhpf as hh
from tests.laws.experiment import IN_PROCESS
from tests.laws.settings import (
    DYNAMICS,
    FILTERS,
    FROM_MEMBERS,
    ONLY_AVERAGED,
    PLAIN,
    QUICK,
    WHERE_THEY_APPLY,
    WHERE_THEY_DO_NOT_APPLY,
    Trial,
    changed,
)

OWNERS = [hh.Model, hh.Sensor, *FILTERS, *DYNAMICS]
UNSET_OUTCOMES = {}  # Trials on one problem share the run that they are compared with.


class Outcome(NamedTuple):
    ending: str  # "finished", "refused" or "failed".
    numbers: tuple[float, ...]
    warnings: frozenset[str]


def part_of(owner):
    if owner in FILTERS:
        return "filter"
    if owner in DYNAMICS:
        return "dynamics"
    return owner.__name__.lower()


def objects_of(trial, how):
    """The setting is left "unset", "given" to the constructor, or "copied" in by `model_copy`."""
    classes = {"model": hh.Model, "sensor": hh.Sensor, "filter": trial.filter, "dynamics": hh.Full}
    part = part_of(trial.owner)
    classes[part] = trial.owner
    update = {trial.name: trial.value}
    objects = {}
    for name, owner in classes.items():
        settings = QUICK.get(owner, {}) | trial.problem[name]
        if name == part and how == "given":
            settings |= update
        objects[name] = owner(**settings)
    if how == "copied":
        objects[part] = objects[part].model_copy(update=update)
    return objects


def outcome_of(trial, how, caplog):
    caplog.clear()
    ending = "finished"
    numbers = []
    with caplog.at_level(logging.WARNING, logger="dask_hhpf"):
        try:
            objects = objects_of(trial, how)
            run = hh.assimilate(observations=trial.problem["observations"], **objects, **IN_PROCESS)
        except hh.InputError:
            ending = "refused"
        except hh.RunError:
            ending = "failed"
        else:
            for name in ("mean", "std", "heat_mean", "heat_std"):
                if name in run:
                    numbers += run[name].values.ravel().tolist()
    # Advice on a poor run may name a setting too, but does not say that it is idle.
    warnings = {message for message in caplog.messages if says_it_is_idle(message, trial.name)}
    return Outcome(ending, tuple(numbers), frozenset(warnings))


def says_it_is_idle(message, name):
    phrases = ("no effect", "not use", "no use", "unused", "ignored", "set aside")
    return name in message and any(phrase in message for phrase in phrases)


def test_every_setting_has_a_trial():
    tried = {(trial.owner, trial.name) for trial in WHERE_THEY_APPLY} | {(hh.Closure, "path")}
    assert tried == {(owner, name) for owner in OWNERS for name in owner.model_fields}


@pytest.mark.parametrize("trial", WHERE_THEY_APPLY, ids=str)
def test_a_setting_has_an_effect_however_it_is_set(trial, caplog):
    key = trial.owner, id(trial.problem), trial.filter
    if key not in UNSET_OUTCOMES:
        UNSET_OUTCOMES[key] = outcome_of(trial, "unset", caplog)
    unset = UNSET_OUTCOMES[key]
    assert unset.ending == "finished"
    given = outcome_of(trial, "given", caplog)
    assert given.ending == "refused" or given != unset, "it is silently ignored"
    assert outcome_of(trial, "copied", caplog) == given, "a copy is not what the constructor gives"


@pytest.mark.parametrize("trial", WHERE_THEY_DO_NOT_APPLY, ids=str)
def test_a_setting_that_does_not_apply_is_refused_or_warned_of(trial, caplog):
    for how in ("given", "copied"):
        outcome = outcome_of(trial, how, caplog)
        assert outcome.ending == "refused" or outcome.warnings, f"silently ignored when {how}"


@pytest.mark.parametrize("name", ["prior_mean", "prior_covariance", "prior_length"])
def test_a_gaussian_prior_is_refused_beside_members_and_replaces_them_in_a_copy(name, caplog):
    beside_members = Trial(hh.Model, name, 2.0, FROM_MEMBERS)
    alone = Trial(hh.Model, name, 2.0, PLAIN)
    assert outcome_of(beside_members, "given", caplog).ending == "refused"
    assert outcome_of(beside_members, "copied", caplog) == outcome_of(alone, "given", caplog)


def test_a_closures_path_is_written_and_then_read(tmp_path, caplog):
    path = tmp_path / "closure.zarr"
    trial = Trial(hh.Closure, "path", path, ONLY_AVERAGED)
    written = outcome_of(trial, "given", caplog)
    assert written.ending == "finished"
    assert path.exists()

    another_fit = trial._replace(problem=changed(ONLY_AVERAGED, dynamics={"training_seed": 1}))
    read = outcome_of(another_fit, "given", caplog)
    assert read.ending == "refused" or read.numbers == written.numbers


def test_a_tracked_number_reaches_the_prior():
    """Otherwise its range has no effect on where the members start."""
    settings = PLAIN["model"] | {
        "drift": lambda x, *, level: 0.01 * (level - x),
        "prior": lambda count, *, level: np.ones((count, 3)) * np.reshape(level, (-1, 1)),
        "parameters": {"level": 0.0},
        "noise_covariance": 0.0,
    }
    run = hh.assimilate(
        hh.Model(**settings),
        hh.Sensor(variance=1.0),
        pd.DataFrame({"time": [1.0], "x1": [np.nan]}),
        filter=hh.Direct(particles=50),
        track={"model.level": (10.0, 20.0)},
        **IN_PROCESS,
    )
    np.testing.assert_allclose(run["mean"].values, run["parameter_mean"].item())
