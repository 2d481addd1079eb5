"""Smoothing in a campaign, the probes before it, and each piece of their advice, followed."""

import json
import re

import meshio
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import summary, toml
from support.cells import arm, disk, horseshoe, ring_of, saved_surface, shock, spiky, traced, voxel_surface

import osmoscale
from osmoscale import InputError, OsmoscaleWarning, SolveError
from osmoscale.training.campaign import problem_of
from osmoscale.training.config import read_config
from osmoscale.training.probing.corners import hardest_corners

SHRINKING = [300, 450]
SWELLING = [150, 300]
pytestmark = pytest.mark.filterwarnings("ignore:The time steps are too long")


def refusal(campaign, folder, client, *overrides):
    """Return the message of the `SolveError` that training must raise."""
    with pytest.raises(SolveError) as caught:
        osmoscale.train(campaign, folder, client, overrides=overrides)
    return str(caught.value)


def advised(message):
    """Return the overrides of each way out that a message gives."""
    return [re.findall(r"--set ([\w.]+=[\w.+-]*\w)", way) for way in message.split("; or with")]


def follow(message, campaign, folder, client, *overrides):
    """Train with each way out that a message gives, and assert that no solve fails."""
    for number, way in enumerate(advised(message)):
        assert way
        osmoscale.train(campaign, folder / str(number), client, overrides=[*overrides, *way])
        assert summary(folder / str(number))["trajectories"]["failed"] == 0


@pytest.mark.long
def test_a_sharp_feature_is_named_with_its_place_and_the_smoothing_that_helps(client, tmp_path, no_report):
    campaign = shock(traced(tmp_path, spiky()), SHRINKING)
    message = refusal(campaign, tmp_path / "0", client)
    x, y = map(float, re.search(r"u_ext=450 .* tangled near \((.*?), (.*?)\).* too sharp", message).groups())
    assert 9 < x < 16
    assert abs(y) < 1
    assert "mesh.smoothing" in message
    assert "time.steps" not in message
    assert not (tmp_path / "0" / "snapshots.zarr").exists()
    follow(message, campaign, tmp_path, client)


@pytest.mark.long
def test_a_step_that_is_too_long_is_told_from_that(client, tmp_path, no_report):
    outline = traced(tmp_path, ring_of(disk(0, 0, 10) | disk(5, 0, 8)))
    campaign = shock(outline, [300, 900]) | {"time": {"end": 900, "steps": 8}}
    message = refusal(campaign, tmp_path / "0", client)
    assert "steps are too long" in message
    assert "smoothing" not in message
    follow(message, campaign, tmp_path, client)


@pytest.mark.long
def test_both_at_once_get_both_remedies(client, tmp_path, no_report):
    campaign = shock(traced(tmp_path, spiky()), SHRINKING) | {"time": {"end": 900, "steps": 10}}
    message = refusal(campaign, tmp_path / "0", client)
    assert re.search("mesh.smoothing=.*time.steps=", message)
    follow(message, campaign, tmp_path, client)


@pytest.mark.long
def test_a_membrane_that_touches_itself_is_beyond_the_model(client, tmp_path, no_report):
    campaign = shock(traced(tmp_path, horseshoe()), SWELLING)
    message = refusal(campaign, tmp_path / "0", client)
    assert re.search(r"touches itself near \(10.*cannot describe.*time\.end=", message)
    assert not re.search("time.steps|smoothing", message)
    follow(message, campaign, tmp_path, client)

    assert "touches itself" in refusal(campaign, tmp_path / "auto", client, "mesh.smoothing=auto")
    assert "add --skip-failed" in message
    with pytest.warns(OsmoscaleWarning, match="touches itself"):
        rom = osmoscale.train(campaign, tmp_path / "rest", client, skip_failed=True)
    assert [failure["parameters"] for failure in rom.info["skipped"]] == [{"u_ext": 150}]


@pytest.mark.long
def test_a_smoothed_cell_whose_nodes_crowd_is_told_to_slide(client, tmp_path, no_report):
    campaign = shock(traced(tmp_path, ring_of(disk(0, 0, 8) | arm(0, 11, 1.6))), SHRINKING, smoothing=1.0)
    message = refusal(campaign, tmp_path / "0", client)
    assert advised(message) == [["mesh.smoothing=1.0", "mesh.sliding=true"]]
    follow(message, campaign, tmp_path, client)


@pytest.mark.long
def test_a_user_s_mesh_is_probed_and_can_be_smoothed(client, tmp_path, no_report):
    campaign = shock(traced(tmp_path, spiky()), SHRINKING) | {"shapes": {}}
    mesh = problem_of(read_config(campaign), None)[0].mesh
    meshio.write_points_cells(tmp_path / "cell.vtu", np.pad(mesh.points, [(0, 0), (0, 1)]), [("triangle", mesh.cells)])
    campaign["mesh"] = {"file": tmp_path / "cell.vtu"}
    message = refusal(campaign, tmp_path / "0", client)
    assert "too sharp" in message
    follow(message, campaign, tmp_path, client)


@pytest.mark.long
def test_solves_of_the_built_in_disk_that_fail_get_advice_too(client, tmp_path, no_report):
    campaign = {
        "mesh": {"nodes": 60},
        "time": {"steps": 8},
        "shapes": {},
        "parameters": {"alpha": 1, "beta": 0.1, "u_ext": [0, 50]},
        "validation": {"count": 0},
    }
    message = refusal(campaign, tmp_path / "first", client)
    assert "new folder" in message
    follow(message, campaign, tmp_path, client)


@pytest.mark.long
def test_a_corner_that_is_not_trained_on_is_only_warned_of(client, tmp_path, no_report):
    (tmp_path / "rows.csv").write_text("u_ext\n290\n300\n")
    campaign = shock(traced(tmp_path, horseshoe()), SWELLING) | {"training": {"file": tmp_path / "rows.csv"}}
    campaign["time"] = campaign["time"] | {"end": 60}
    with pytest.warns(OsmoscaleWarning, match="u_ext=150 .* touches itself"):
        assert osmoscale.train(campaign, tmp_path / "run", client).info["trajectories"] == 2
    assert "new folder" in refusal(campaign, tmp_path / "run", client, "training.points=2")


@pytest.mark.long
def test_auto_does_not_smooth_to_make_up_for_long_steps(tmp_path):
    campaign = shock(traced(tmp_path, spiky()), SHRINKING, smoothing="auto")
    few, many = (problem_of(read_config(campaign | {"time": {"end": 300, "steps": n}}), None)[1] for n in (4, 100))
    assert few.changed == pytest.approx(many.changed, abs=0.005)


@pytest.mark.long
@pytest.mark.parametrize(("first", "second"), [("auto", 2), (2, 0), (0, 2)])
def test_a_folder_with_another_smoothing_says_how_to_go_on(first, second, client, tmp_path, no_report):
    campaign = shock(traced(tmp_path, spiky()), [300, 302], smoothing=first) | {"time": {"end": 10, "steps": 4}}
    osmoscale.train(campaign, tmp_path / "run", client)
    other = [f"mesh.smoothing={second}"]
    with pytest.raises(InputError, match=f"--set mesh.smoothing={first}") as caught:
        osmoscale.train(campaign, tmp_path / "run", client, overrides=other)
    osmoscale.train(campaign, tmp_path / "run", client, overrides=other + advised(str(caught.value))[0])
    assert summary(tmp_path / "run")["trajectories"]["reused"] == 2


@pytest.mark.long
def test_the_probes_do_not_wait_for_a_queue(tmp_path, cli):
    campaign = shock(traced(tmp_path, spiky()), SHRINKING)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as empty, Client(empty) as waiting:
        assert "too sharp" in refusal(campaign, tmp_path / "run", waiting)

    tables = (
        f"[{name}]\n" + "".join(f"{k} = {json.dumps(v, default=str)}\n" for k, v in keys.items())
        for name, keys in campaign.items()
    )
    path = toml(tmp_path, "".join(tables))
    status, _, said = cli("train", path, "--out", tmp_path / "run", "--dry-run")
    assert status == 1
    assert "too sharp" in said
    assert not (tmp_path / "run").exists()


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_auto_goes_all_the_way_and_is_kept(scheme, client, tmp_path, monkeypatch, capsys):
    (tmp_path / "private").mkdir()
    campaign = shock(traced(tmp_path / "private", spiky()), [200, 450], smoothing="auto", sliding=True) | {
        "training": {"points": 9},
        "reduction": {"pod_tolerance": 1e-5, "ei_tolerance": 1e-5},
        "online": {"error": 2e-3, "emulator": True},
    }
    if scheme == "euler":
        campaign["time"] = {"end": 200, "steps": 60}
    rom = osmoscale.train(campaign, tmp_path / "run", client)
    smoothing = summary(tmp_path / "run")["smoothing"]
    assert smoothing == rom.info["smoothing"]
    assert smoothing["sliding"]
    assert 0.5 < smoothing["length"] < 1.5  # the arm's half width is 0.6
    assert smoothing["changed"] == pytest.approx(2 * 6.5 / 320, rel=0.3)  # the arm, and as much again all around
    assert f"changed {smoothing['changed']:.1%} of the area" in capsys.readouterr().err
    assert "The outline, drawn over the mesh" in (tmp_path / "run" / "report.html").read_text()

    table = {"u_ext": [217, 333, 441]}
    exact = osmoscale.full_order_model(rom).solve_many(table)
    assert summary(tmp_path / "run")["online"]["windows"]
    for name in ("rom.npz", "emulator.npz"):
        model = osmoscale.load_rom(tmp_path / "run" / name)
        reduced = model.solve_many(table)
        np.testing.assert_allclose(reduced.volume, exact.volume, rtol=1e-3)
        np.testing.assert_allclose(reduced.displacement(), exact.displacement(), atol=0.03)
        np.testing.assert_allclose(reduced.mass, exact.mass, rtol=1e-11)
        assert model.info["configuration"]["mesh"]["outline"] == "cell.csv"
        assert b"private" not in (tmp_path / "run" / name).read_bytes().replace(b"\0", b"")

    monkeypatch.setattr("osmoscale.training.outline.mesh_outline", None)
    monkeypatch.setattr("osmoscale.training.probing.prober.Prober.probes", None)
    osmoscale.train(campaign, tmp_path / "run", client)
    assert summary(tmp_path / "run")["trajectories"]["solved"] == 0


@pytest.mark.long
def test_auto_makes_the_same_choice_in_any_unit(tmp_path):
    models = []
    for unit in (1, 1e-6):
        campaign = shock(traced(tmp_path, unit * (spiky() + 400)), SHRINKING, smoothing="auto")
        campaign["parameters"] |= {"alpha": 300 * unit**2, "beta": 0.01 * unit**2, "gamma": 5e-4 * unit}
        models.append(osmoscale.full_order_model(campaign))
    np.testing.assert_allclose(models[1].points / 1e-6, models[0].points, atol=1e-8)


@pytest.mark.long
def test_a_surface_from_voxels_swells_and_shrinks_to_its_rest(tmp_path):
    def is_inside(x, y, z):
        return (x**2 / 144 + y**2 / 81 + z**2 / 64 < 1) | (np.hypot(y, z) < 1) & (abs(x) < 17)

    campaign = shock(saved_surface(tmp_path, *voxel_surface(is_inside)), [236, 339], nodes=600, smoothing="auto")
    volume = osmoscale.full_order_model(campaign).solve_many({"u_ext": [236, 339]}).volume
    np.testing.assert_allclose(volume[:, -1] / volume[:, 0], [300 / 240, 300 / 343], rtol=5e-3)  # tension is 4 mM


def test_much_smoothing_and_a_through_hole_are_warned_of(tmp_path):
    campaign = shock(traced(tmp_path, ring_of(disk(0, 0, 6) | arm(0, 25, 1))), SHRINKING, smoothing=3)
    with pytest.warns(OsmoscaleWarning, match=r"Smoothing changed \d\d\.\d% of the area"):
        problem_of(read_config(campaign), None)

    ring = voxel_surface(lambda x, y, z: (np.hypot(x, y) - 11) ** 2 + z**2 < 36, size=14)
    with pytest.warns(OsmoscaleWarning, match="has a through-hole"):
        problem_of(read_config(shock(saved_surface(tmp_path, *ring), SHRINKING, nodes=100)), None)


def test_the_hardest_corners_go_both_ways_with_the_strongest_shapes():
    config = read_config(None, ["mesh.nodes=300", "parameters.u_ext=[0, 2]", "parameters.delta_2=[-1, 0.5]"])
    problem, _ = problem_of(config, None)
    corners = dict(zip(problem.space.names, hardest_corners(problem).T))
    assert set(zip(corners["beta"], corners["u_ext"])) == {(0.001, 0), (0.001, 2), (0.1, 0), (0.1, 2)}
    assert set(corners["alpha"]) == {0.1, 1}
    assert set(zip(corners["delta_1"], corners["delta_2"])) == {(1, -1), (1, 0.5)}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"smoothing": 0.1}, "rounds off mesh.outline or mesh.file"),
        ({"outline": "a.csv", "smoothing": -1}, 'must be "auto", a length'),
        ({"outline": "a.csv", "smoothing": True}, "mesh.smoothing: cannot be true"),
        ({"cell": 2}, "cell picks one of the cells in mesh.outline"),
        ({"extension": "harmonik"}, "Did you mean 'harmonic'"),
        ({"sliding": True, "degree": 2}, "sliding needs degree = 1"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read_config({"mesh": keys})
