"""Every pair of features is met in a case that runs, or is refused with its reason."""

import re
from itertools import combinations, product

import numpy as np
import pytest

import dask_hhpf as hh
from tests.laws.cases import CASES, VALUES, Case, completed, pairs_in, refused_cases
from tests.laws.experiment import Experiment
from tests.laws.runs import experiment_of, unbroken


def test_every_pair_that_can_run_is_met():
    assert not any(case.refusals for case in CASES)
    met = set().union(*(pairs_in(case.chosen) for case in CASES))
    for first, second in combinations(VALUES, 2):
        for one, other in product(VALUES[first], VALUES[second]):
            pair = {first: one, second: other}
            assert pairs_in(pair) <= met or completed(pair) is None, pair


def test_a_case_is_made_again_from_its_text():
    assert [Case.parse(str(case)) for case in CASES] == CASES


@pytest.mark.parametrize("case", CASES, ids=str)
def test_it_runs(case):
    results = unbroken(case)
    assert results["time"].tolist() == experiment_of(case).problem.times
    assert np.isfinite(results["mean"]).all()
    assert np.isfinite(results["std"]).all()


@pytest.mark.parametrize("case", refused_cases(), ids=str)
def test_it_is_refused_with_its_reason(case):
    reasons = "|".join(refusal.message for refusal in case.refusals)
    message = refusal_of(case)
    assert message is not None, f"it ran, although: {case.refusals[0].why}"
    assert re.search(reasons, message), f"it was refused for another reason: {message}"


def refusal_of(case):
    try:
        Experiment(case.problem()).run()
    except hh.InputError as error:
        return str(error)
    return None
