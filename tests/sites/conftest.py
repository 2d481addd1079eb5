"""These tests start SLURM, mount network file systems and run an S3 server. Most of that needs root."""

import os

import pytest
from support import nodes


@pytest.fixture(scope="session")
def require():
    def require(obstacle):
        if obstacle:
            (pytest.fail if os.environ.get("OSMOSCALE_REQUIRE_SITES") else pytest.skip)(obstacle)

    return require


@pytest.fixture(scope="session")
def can_make_nodes(require):
    require(nodes.obstacle())
