"""What large meshes need, on small ones: the reduction by blocks, and snapshots in single precision."""

import importlib
import json
from contextlib import suppress

import meshio
import numpy as np
import pytest
import xarray
from support import SMALL, TINY, fingerprint, integral, summary, toml

import osmoscale
from osmoscale import InputError, engine
from osmoscale.engine.ei import basis
from osmoscale.engine.pod import rows
from osmoscale.engine.storage import layout
from osmoscale.model.mesh import Mesh
from osmoscale.model.round_meshes import round_mesh

POINT = {"alpha": 0.3, "beta": 0.06, "delta_1": 0.4, "delta_2": 0.4}
SINGLE = "snapshots.precision=single"


def as_if_large(monkeypatch):
    """Treat small meshes like large ones: with stores in pieces, the POD by rows, and one tile a block."""
    for module in (layout, importlib.import_module("osmoscale.engine.pod")):
        monkeypatch.setattr(module, "LONG_SNAPSHOT_VALUES", 100)
    monkeypatch.setattr(layout, "PIECE_VALUES", 1000)
    monkeypatch.setattr(rows, "MAX_BLOCK_VALUES", 200)
    monkeypatch.setattr(basis, "MAX_TILES", 1)


def scrambled_ball(path):
    """Write a ball with its nodes in any order, as a mesher may give them, and return a campaign on it."""
    mesh = round_mesh(3, 150)
    order = np.random.default_rng(0).permutation(len(mesh.points))
    mesh = Mesh(mesh.points[order], np.argsort(order)[mesh.cells])
    meshio.write_points_cells(path, mesh.points, [("tetra", mesh.cells)])
    shapes = {"delta_1": "0.3 * exp(-4 * (1 - x))", "delta_2": "0.2 * y * z"}
    return {"mesh": {"file": str(path)}, "time": {"steps": 4}, "shapes": shapes, "training": {"points": 2}}


@pytest.mark.parametrize("cell", ["disk", "ball"])
def test_blocks_give_the_rom_that_the_whole_mesh_gives(cell, client, tmp_path, monkeypatch, no_report):
    campaign = toml(tmp_path, TINY) if cell == "disk" else scrambled_ball(tmp_path / "ball.vtu")
    settings = ["validation.count=0"]
    if cell == "disk":
        settings += ["mesh.degree=2", "time.scheme=bdf2", "time.end=0.1"]
    whole = osmoscale.train(campaign, tmp_path / "whole", client, overrides=settings)
    as_if_large(monkeypatch)
    cut = osmoscale.train(campaign, tmp_path / "cut", client, overrides=settings)

    assert json.loads((tmp_path / "cut/snapshots.zarr/zarr.json").read_text())["attributes"]["osmoscale"]["pieces"]
    assert cut.interpolation_points == whole.interpolation_points
    np.testing.assert_allclose(cut.solve(**POINT).concentration(), whole.solve(**POINT).concentration(), atol=1e-6)


@pytest.mark.long
def test_a_reduction_that_stops_before_any_of_its_maps_ends_with_the_same_rom(client, tmp_path, monkeypatch, no_report):
    as_if_large(monkeypatch)
    campaign = toml(tmp_path, TINY)
    finer = ["mesh.nodes=200"]
    expected = osmoscale.train(campaign, tmp_path / "straight", client, overrides=finer).solve(**POINT)
    plain = engine.Session._map
    stopped = set()

    def stopping(session, function, context, items, sizes, progress, **options):
        stage = session._progress.current_stage
        place = stage, function.__name__, str(getattr(progress, "label", progress)), len(items)
        if stage in ("pod", "interpolation", "projection") and place not in stopped:
            stopped.add(place)
            raise InterruptedError
        return plain(session, function, context, items, sizes, progress, **options)

    monkeypatch.setattr(engine.Session, "_map", stopping)
    rom = None
    while not rom:
        with suppress(InterruptedError):
            rom = osmoscale.train(campaign, tmp_path / "stopped", client, overrides=finer)
    assert len(stopped) > 12
    np.testing.assert_array_equal(rom.solve(**POINT).concentration(), expected.concentration())


def test_single_precision_takes_less_room_and_gives_as_good_a_rom(campaign, client, tmp_path, cli, no_report):
    out = tmp_path / "single"
    rom = osmoscale.train(toml(tmp_path, SMALL), out, client, overrides=[SINGLE])
    for name in ("snapshots", "validation"):
        double, single = (xarray.open_zarr(folder / f"{name}.zarr").displacement for folder in (campaign, out))
        np.testing.assert_array_equal(single, double[: len(single)].astype(np.float32), strict=True)
    double, single = (fingerprint(folder / "snapshots.zarr" / "displacement") for folder in (campaign, out))
    assert sum(len(file) for _, file in double.values()) > 2.2 * sum(len(file) for _, file in single.values())
    assert cli("verify", out)[0] == 0

    validation = summary(out)["validation"]
    expected = summary(campaign)["validation"]
    assert validation["concentration"] < 1.2 * expected["concentration"]
    solution = rom.solve(**POINT)
    masses = integral(rom.points + solution.displacement(), rom.cells, solution.concentration())
    assert np.ptp(masses) < 1e-13 * masses[0]
    with pytest.raises(InputError, match="precision was single and is now double"):
        osmoscale.train(toml(tmp_path, SMALL), out, client)


@pytest.mark.long
@pytest.mark.parametrize(
    "case", [["time.scheme=bdf2", "time.grading=6", "time.steps=30"], ["time.steps=100", "mesh.nodes=4000"]]
)
def test_rounding_does_not_lengthen_the_interpolants(case, client, tmp_path, no_report):
    settings = [*case, "reduction.ei_tolerance=1e-5"]
    double = osmoscale.train(toml(tmp_path, TINY), tmp_path / "double", client, overrides=settings)
    single = osmoscale.train(toml(tmp_path, TINY), tmp_path / "single", client, overrides=[*settings, SINGLE])
    for name, count in single.interpolation_points.items():
        assert count <= 1.2 * double.interpolation_points[name] + 2
    exact = osmoscale.full_order_model(double).solve(**POINT).concentration()
    errors = [np.abs(rom.solve(**POINT).concentration() - exact).max() for rom in (double, single)]
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.parametrize("key", ["pod_tolerance=2e-7", "ei_tolerance=2e-7", "target_error=1e-5"])
def test_a_tolerance_below_the_rounding_is_refused_before_any_solve(key, tmp_path):
    with pytest.raises(InputError, match=f"reduction.{key.partition('=')[0]} .* allow no less than"):
        osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", overrides=[SINGLE, f"reduction.{key}"])
    assert not (tmp_path / "run").exists()
