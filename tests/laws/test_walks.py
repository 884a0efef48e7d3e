"""In iterated filtering, a number that the particles carry acts as the model's own would."""

import numpy as np
import pytest

from tests.laws.cases import CASES
from tests.laws.experiment import Experiment
from tests.laws.problem import Term
from tests.support.walks import StillWalk


def can_walk(case):
    """A closure is learned anew for another model, and a program is not told of the number."""
    chosen = case.chosen
    is_left_out = chosen["dynamics"] == "closure" or chosen["motion"] == "program"
    return chosen["filter"] in ("direct", "optimal", "control") and not is_left_out


@pytest.mark.parametrize("case", [case for case in CASES if can_walk(case)], ids=str)
def test_carried_values_give_the_likelihood_of_given_ones(case):
    problem = case.problem()
    problem.parameters["pull"] = 0.0
    problem.terms.append(Term("u", "pull", 1.0))
    problem.filter_settings["rescue"] = False
    experiment = Experiment(problem)
    chosen = experiment.keywords()
    parts = experiment.model(), experiment.sensor(), experiment.observations()
    walk = StillWalk(*parts, {"model.pull": (-0.5, 0.5)}, 0.8, chosen["dynamics"], chosen["filter"])
    assert walk.keys == ["model.pull"]
    np.testing.assert_allclose(walk.carried(), walk.given(), rtol=1e-7, atol=1e-9)
