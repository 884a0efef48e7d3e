"""Fixtures that the deployment tests share."""

import pytest

from tests.deploy.harness import Programs, TinyRun


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    return TinyRun(tmp_path_factory.mktemp("tiny"))


@pytest.fixture
def programs(tmp_path):
    with Programs(tmp_path) as programs:
        yield programs
