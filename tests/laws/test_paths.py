"""Every path that `smooth` draws is one that the model could have taken."""

import numpy as np
import pytest

from tests.laws.cases import CASES
from tests.laws.runs import experiment_of


def has_paths(case):
    """Nothing tracks while it smooths, and many runs of a program take too long."""
    chosen = case.chosen
    is_left_out = chosen["filter"] == "equal-weights" or chosen["motion"] == "program"
    return chosen["track"] == "no" and not is_left_out


@pytest.mark.parametrize("case", [case for case in CASES if has_paths(case)], ids=str)
def test_paths_keep_the_models_bounds_and_whole_numbers(case):
    experiment = experiment_of(case)
    problem = experiment.problem
    drawn = experiment.paths(draws=2)
    layout = experiment.layout
    for draw in range(2):
        path = layout.read(layout.flat_result(drawn.isel(draw=draw), "paths"))
        assert path.shape == (len(problem.times), problem.size)
        assert (problem.per_variable("lower") <= path).all()
        assert (path <= problem.per_variable("upper")).all()
        whole = path[:, problem.per_variable("is_whole")]
        np.testing.assert_array_equal(whole, whole.round())
