"""What a released version stored still opens, whole."""

import json
import shutil

import numpy as np
import pytest
import xarray
from support import DATA, fingerprint, summary

import osmoscale
from osmoscale import engine


def without_a_mesher(*_):
    """Stand in for meshing an outline on a machine that has no mesher."""
    raise osmoscale.OsmoscaleError("There is no mesher.")


@pytest.mark.parametrize("stored", sorted(DATA.glob("format-*")), ids=lambda path: path.name)
def test_a_stored_campaign_is_read_and_continued(stored, client, tmp_path, cli, monkeypatch):
    folder = shutil.copytree(stored, tmp_path / "run")
    expected = json.loads((stored / "expected.json").read_text())
    rom = osmoscale.load_rom(folder / "rom.npz")
    solution = rom.solve(alpha=0.4)
    np.testing.assert_allclose(solution.variance, expected["variance"], atol=1e-13)
    np.testing.assert_allclose(solution.concentration(-1), expected["concentration"], rtol=1e-10)
    if "emulated" in expected:
        emulated = osmoscale.load_rom(folder / "emulator.npz").solve(alpha=0.4)
        np.testing.assert_allclose([*emulated.volume, *emulated.concentration(-1)], expected["emulated"], rtol=1e-10)
    assert rom.estimate_error(alpha=0.4) == pytest.approx(expected["estimate"], rel=1e-4)
    assert rom.truncate(pod_tolerance=0.1).solve(alpha=0.4).mass.std() < 1e-13
    np.testing.assert_array_equal(xarray.open_zarr(folder / "snapshots.zarr").concentration[1, -1], expected["stored"])
    assert [cli(command, folder)[0] for command in ("verify", "status", "report")] == [0, 0, 0]
    assert "Errors at unseen parameters" in (folder / "report.html").read_text()

    monkeypatch.setattr("osmoscale.api._report", lambda session: None)
    assert osmoscale.validate(folder, client, count=2)["count"] == 2

    monkeypatch.setattr("osmoscale.training.outline.mesh_outline", without_a_mesher)
    before = fingerprint(folder / "snapshots.zarr" / "records")
    osmoscale.train(folder / "campaign.toml", folder, client, overrides=["training.points=3"])
    assert summary(folder)["trajectories"] == {"total": 3, "solved": 1, "reused": 2, "failed": 0}
    assert before.items() < fingerprint(folder / "snapshots.zarr" / "records").items()


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_shrunk_rom_gives_what_it_gave_and_is_saved_with_packed_windows(version, tmp_path):
    osmoscale.load_rom(DATA / f"shrunk-{version}.npz").save(tmp_path / "new.npz")
    assert np.load(tmp_path / "new.npz")["from_0.c5.tensor"].ndim == 2
    for path in (DATA / f"shrunk-{version}.npz", tmp_path / "new.npz"):
        u = osmoscale.load_rom(path).solve(alpha=0.4).concentration(-1)[:2]
        np.testing.assert_allclose(u, [0.9507760324610133, 0.9354598606735856], rtol=1e-10)


def test_a_stored_steady_store_is_read():
    assert engine.open_snapshots(DATA / "steady-2.zarr").read(1, "u").tolist() == [2, 4, 6]


def test_a_stored_store_in_pieces_and_single_precision_is_read():
    expected = np.float32(2) / np.arange(1, 11, dtype=np.float32) + np.arange(3, dtype=np.float32)[:, None]
    np.testing.assert_array_equal(engine.open_snapshots(DATA / "pieces-3.zarr").read(1, "u"), expected)
    np.testing.assert_array_equal(xarray.open_zarr(DATA / "pieces-3.zarr").u[1], expected)
