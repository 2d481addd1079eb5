"""These tests start SLURM, mount network file systems and run an S3 server. Most of that needs root."""

import pytest
from support import nodes, require


@pytest.fixture(scope="session")
def can_make_nodes():
    """Skip the test where separate nodes cannot be made."""
    require(nodes.obstacle())
