import pytest

from tests.support.processes import Processes
from tests.support.unbroken import PAPER, Case


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path / "processes") as started:
        yield started


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture(scope="session")
def paper(tmp_path_factory):
    """24 rows of the paper's model, with a checkpoint every 8."""
    return Case(tmp_path_factory.mktemp("paper"), PAPER, 24, "filter.noise_inflation=4")
