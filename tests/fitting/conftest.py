"""The trained campaign that the tests of fits share."""

import pytest
from support.fits import CAMPAIGN

import osmoscale


@pytest.fixture(scope="session")
def folder(client, tmp_path_factory):
    """Return the folder of `CAMPAIGN`, trained once."""
    folder = tmp_path_factory.mktemp("fit")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("osmoscale.api._report", lambda session: None)
        osmoscale.train(CAMPAIGN, folder, client)
    return folder


@pytest.fixture(scope="session")
def emulator(folder):
    """Return that campaign's emulator."""
    return osmoscale.load_rom(folder / "emulator.npz")
