"""Training from end to end: its results, resuming, failures, validating and planning."""

import json

import numpy as np
import pytest
import xarray
from support import DATA, POINT, SMALL, TINY, fingerprint, integral, summary, toml

import osmoscale
from osmoscale import InputError, OsmoscaleError, SolveError
from osmoscale.engine import Cluster
from osmoscale.online import storage
from osmoscale.training.campaign import Campaign, Footprint
from osmoscale.training.config import read_config
from osmoscale.training.osmosis import inner_products
from osmoscale.training.planning.costs import Costs
from osmoscale.training.planning.probe import Measured

pytestmark = pytest.mark.usefixtures("no_report")


def test_the_summary_gives_the_errors_of_the_stored_unseen_trajectories(campaign, rom):
    results = summary(campaign)
    unseen = xarray.open_zarr(campaign / "validation.zarr")
    assert results["trajectories"] == {"total": 24, "solved": 24, "reused": 0, "failed": 0}
    assert min(results["seconds"].values()) > 0
    assert min(results["peak_memory_bytes"].values()) > 5e7
    many = rom.solve_many(unseen.parameters)
    products = inner_products(storage.load(campaign).problem)
    pairs = {
        "concentration": (unseen.concentration.values, many.concentration(), products["concentration"]),
        "transformation": (
            rom.points + unseen.displacement.values,
            rom.points + many.displacement(),
            products["displacement"],
        ),
    }
    for name, (exact, reduced, product) in pairs.items():
        error = (exact - reduced).reshape(6 * 21, -1)
        exact = exact.reshape(6 * 21, -1)
        largest = np.sqrt(np.sum(error * (error @ product), axis=1) / np.sum(exact * (exact @ product), axis=1)).max()
        assert results["validation"][name] == pytest.approx(largest, rel=1e-6)
        assert largest < 1e-2
    assert results["validation"]["mass_drift"] < 1e-12


def test_the_store_holds_the_reference_trajectory_in_the_order_of_the_mesh_file(client, tmp_path):
    fixed = ["parameters.alpha=0.1", "parameters.beta=0.1", "parameters.delta_1=1", "parameters.delta_2=1"]
    rom = osmoscale.train(None, tmp_path, client, overrides=[f"mesh.file={DATA / 'disk.msh'}", *fixed])
    data = xarray.open_zarr(tmp_path / "snapshots.zarr")
    reference = np.load(DATA / "disk.npz")
    assert data.displacement.dims == ("trajectory", "time", "node", "component")
    np.testing.assert_allclose(data.points, reference["points"], atol=1e-15)
    np.testing.assert_allclose(data.concentration[0, reference["steps"]], reference["concentration"][0], atol=1e-9)
    moved = data.displacement[0].values[:, data.boundary_node]
    np.testing.assert_allclose(data.boundary_velocity[0], np.diff(moved, axis=0) / 0.01, atol=1e-12)
    np.testing.assert_allclose(rom.solve().concentration(), data.concentration[0], atol=1e-2)


def test_one_worker_and_two_give_the_same_rom(rom, tmp_path):
    alone = osmoscale.train(
        toml(tmp_path, SMALL), tmp_path / "run", Cluster(workers=1), overrides=["validation.count=0"]
    )
    assert alone.interpolation_points == rom.interpolation_points
    np.testing.assert_allclose(alone.solve(**POINT).concentration(), rom.solve(**POINT).concentration(), atol=1e-12)


@pytest.mark.long
def test_rerunning_growing_and_changing(client, tmp_path):
    path = toml(tmp_path, TINY)
    out = tmp_path / "run"

    def train(*overrides):
        rom = osmoscale.train(path, out, client, overrides=overrides)
        return rom, tuple(summary(out)["trajectories"][key] for key in ("solved", "reused"))

    first, counts = train()
    assert counts == (16, 0)
    pod, interpolation = (fingerprint(out / "checkpoints/snapshots" / stage) for stage in ("pod", "interpolation"))
    looser, counts = train("reduction.pod_tolerance=1e-2")
    assert counts == (0, 16)
    assert fingerprint(out / "checkpoints/snapshots/interpolation") == interpolation
    truncated = first.truncate(pod_tolerance=1e-2)
    np.testing.assert_allclose(
        truncated.solve(**POINT).concentration(), looser.solve(**POINT).concentration(), atol=1e-6
    )
    train()
    pod = fingerprint(out / "checkpoints/snapshots/pod")
    assert train("reduction.ei_tolerance=1e-2", "shapes.delta_1=exp(-theta ^ 2)")[1] == (0, 16)
    assert fingerprint(out / "checkpoints/snapshots/pod") == pod
    assert train("training.points=3")[1] == (65, 16)

    before = fingerprint(out)
    for change in (
        "mesh.nodes=99",
        "time.steps=9",
        "time.end=2",
        "parameters.gamma=0.2",
        "shapes.delta_2=x",
        "parameters.beta=0.1",
    ):
        with pytest.raises(InputError, match=change.partition("=")[0].removesuffix(".nodes") + " was"):
            train(change)
    assert fingerprint(out) == before


FIVE_SHAPES = [
    *(f"shapes.delta_{n}=0.05 * cos({n} * theta)" for n in (3, 4, 5)),
    *("parameters.gamma=[0.05, 0.2]", "parameters.u_ext=[0, 0.5]", "parameters.u_init=[0.5, 2]"),
]
BALL = ["mesh.shape=ball", "shapes.delta_1=0.3 * x^2", "shapes.delta_2=0.1 * cos(phi)"]
SCATTERED = ["training.sampling=lhs", "training.count=16", "training.corners=false", "validation.count=2"]


@pytest.mark.parametrize(
    "overrides",
    [["mesh.degree=2"], BALL, [*BALL, "mesh.degree=2", "mesh.nodes=13"], FIVE_SHAPES],
    ids=["degree 2", "ball", "ball of degree 2", "five shapes"],
)
def test_other_cells_train_and_conserve_mass(overrides, client, tmp_path):
    tight = ["reduction.pod_tolerance=1e-4", "reduction.ei_tolerance=1e-4"]
    rom = osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", client, overrides=overrides + SCATTERED + tight)
    verdict = rom.info["validation"]
    assert verdict["mass_drift"] < 1e-12
    assert max(verdict["concentration"], verdict["transformation"]) < 2e-2
    if "mesh.degree=2" not in overrides:
        small = rom.truncate(pod_tolerance=1e-2, ei_tolerance=1e-2)
        solution = small.solve(**{name: np.mean(ends) for name, ends in rom.parameter_ranges.items()})
        mass = integral(rom.points + solution.displacement(), rom.cells, solution.concentration())
        np.testing.assert_allclose(mass, solution.mass[0], rtol=1e-12)


def test_a_cell_at_rest_trains(client, tmp_path):
    overrides = [f"parameters.{name}=0" for name in ("beta", "gamma", "delta_1", "delta_2")]
    rom = osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", client, overrides=[*overrides, "validation.count=1"])
    assert rom.dimensions == {"concentration": 1, "displacement": 0, "boundary_velocity": 0}
    np.testing.assert_allclose(rom.solve(alpha=0.5).concentration(), 1)


def test_a_shape_that_tangles_is_named_before_any_solve(client, tmp_path):
    with pytest.raises(InputError, match=r"tangles at delta_1 = -3\. "):
        osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", client, overrides=["parameters.delta_1=[-3, 1]"])
    assert not (tmp_path / "run" / "snapshots.zarr").exists()


def test_failed_solves_stop_the_command_or_are_skipped_and_recorded(client, tmp_path, cli):
    (tmp_path / "t.csv").write_text("alpha,beta,u_ext,delta_1,delta_2\n1,0.1,0,1,1\n1,0.1,50,1,1\n0.1,0.1,1,0,0\n")
    overrides = [f"training.file={tmp_path / 't.csv'}", "parameters.u_ext=[0, 50]"]
    arguments = toml(tmp_path, TINY), tmp_path / "run", client
    with pytest.raises(SolveError, match=r"(?s)u_ext=50.*step \d+: the mesh tangled.*--skip-failed"):
        osmoscale.train(*arguments, overrides=overrides)
    assert not (tmp_path / "run" / "rom.npz").exists()
    status = json.loads(cli("status", tmp_path / "run", "--json")[1])
    assert (status["state"], status["failed"]) == ("failed", 1)
    osmoscale.train(*arguments, overrides=overrides, skip_failed=True)
    assert summary(tmp_path / "run")["trajectories"] == {"total": 3, "solved": 0, "reused": 2, "failed": 1}
    assert osmoscale.load_rom(tmp_path / "run").info["skipped"][0]["parameters"]["u_ext"] == 50
    cli("report", tmp_path / "run")
    assert "the mesh tangled" in (tmp_path / "run" / "report.html").read_text()


def test_validating_further_reuses_solves_and_keeps_out_of_the_training_set(client, tmp_path):
    out = tmp_path / "run"
    rom = osmoscale.train(
        toml(tmp_path, TINY), out, client, overrides=["training.sampling=random", "training.count=20"]
    )
    with pytest.raises(InputError, match="osmoscale validate"):
        rom.estimate_error(**POINT)
    training = fingerprint(out / "snapshots.zarr")
    osmoscale.validate(out, client, count=4)
    kept = fingerprint(out / "validation.zarr" / "records")
    assert osmoscale.validate(out, client, count=6) == summary(out)["validation"]
    assert summary(out)["validation"]["count"] == 6
    assert kept.items() < fingerprint(out / "validation.zarr" / "records").items()
    assert osmoscale.load_rom(out).estimate_error(**POINT)["concentration"] > 0

    (tmp_path / "t.csv").write_text("alpha;beta;delta_1;delta_2\n1;0,1;1;1\n0,5;0,1;1;1\n")  # first a corner
    assert osmoscale.validate(out, client, table=tmp_path / "t.csv")["count"] == 1
    assert osmoscale.validate(out, client, table=dict(reversed({**POINT, "alpha": [0.5, 0.6]}.items())))["count"] == 2
    np.testing.assert_array_equal(np.load(out / "validation.npz")["parameters"][0], [0.5, 0.06, 0.7, 0.4])
    assert osmoscale.validate(out, client, count=4, conservative=False)["mass_drift"] > 1e-9
    assert fingerprint(out / "snapshots.zarr") == training


def test_a_campaign_that_cannot_fit_the_disk_is_refused_at_once(tmp_path, cli):
    status, _, err = cli(
        "train", "--out", tmp_path / "run", "--set", "training.points=17", "--set", "time.steps=100000"
    )
    assert status == 2
    assert "free" in err
    assert not (tmp_path / "run").exists()


@pytest.mark.long
def test_the_plan_foresees_the_store(campaign, tmp_path, cli):
    status, out, _ = cli("plan", toml(tmp_path, SMALL), "--workers", 2, "--json")
    plan = json.loads(out)
    files = [path for path in campaign.rglob("*") if path.is_file()]
    assert (status, plan["trajectories"], plan["snapshots"], plan["to_solve"]) == (0, 24, 24 * 21, 33)
    assert 0.7 < plan["disk_bytes"] / sum(path.stat().st_size for path in files) < 2
    assert 0 < plan["time_step_error"]["volume"] < plan["time_step_error"]["concentration"] < 1
    assert 0.7 < plan["files"] / len(files) < 1.5
    assert plan["seconds"] > 15 * plan["seconds_per_trajectory"] > 0


def test_the_plan_reuses_a_folder_s_probes_and_warns_of_too_little_memory(campaign, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("osmoscale.training.discretization.estimate._probe", lambda *_: 1 / 0)
    monkeypatch.setattr("osmoscale.training.planning.plan.local_size", lambda _: (1, 10**8))
    before = fingerprint(campaign)
    status, out, err = cli("plan", toml(tmp_path, SMALL), "--out", campaign, "--json")
    assert status == 0
    assert "will not fit" in err
    assert json.loads(out)["discretization"] == summary(campaign)["discretization"]
    assert fingerprint(campaign) == before


def test_the_plan_counts_what_more_workers_cannot_shorten():
    campaign = Campaign.from_config(read_config(None, ["training.points=10"]))
    footprint = Footprint(10_000, 0, 10**7, 0, 0)
    measured = Measured(1.0, 0.4, 0.01, 1.0, 0)
    few, many = (Costs(campaign, footprint, measured, 0, 4.0, 0, workers, 2**31).stages() for workers in (2, 4096))
    serial = sum(cost.serial for cost in many.values())
    assert serial == sum(cost.serial for cost in few.values())
    assert serial < sum(cost.seconds for cost in many.values()) < 1.3 * serial
    assert 2000 < few["snapshots"].seconds < 2100


@pytest.mark.long
def test_training_to_a_target_reaches_it_or_says_how_far_it_came(client, tmp_path, cli):
    path = toml(tmp_path, "[mesh]\nnodes = 60\n[time]\nsteps = 8\n[reduction]\ntarget_error = 1e-3")
    out = tmp_path / "run"
    with pytest.raises(OsmoscaleError, match=r"not reached: 3 solves .*max_trajectories"):
        osmoscale.train(path, tmp_path / "short", client, overrides=["training.max_trajectories=3"])
    assert osmoscale.load_rom(tmp_path / "short").info["trajectories"] == 3

    rom = osmoscale.train(path, out, client)
    rounds = summary(out)["adaptive"]["rounds"]
    assert len(rounds) > 1
    assert rounds[-1]["solves"] < 50
    assert cli("report", out)[0] == 0
    assert "round by round" in (out / "report.html").read_text()
    fresh = osmoscale.validate(out, client, count=40, seed=7)
    assert max(fresh["concentration"], fresh["transformation"]) <= 1e-3

    again = osmoscale.train(path, out, client)
    assert summary(out)["trajectories"]["solved"] == 0
    assert summary(out)["adaptive"]["rounds"] == rounds
    np.testing.assert_allclose(again.solve(**POINT).variance, rom.solve(**POINT).variance, atol=1e-12)


def test_the_error_estimate_is_within_a_factor_of_five(campaign, rom, client, tmp_path):
    osmoscale.train(
        toml(tmp_path, SMALL),
        tmp_path / "run",
        client,
        overrides=["validation.count=30", "validation.seed=5"],
    )
    fresh = np.load(tmp_path / "run" / "validation.npz")
    estimates = [
        list(rom.estimate_error(**dict(zip(rom.parameter_names, row))).values()) for row in fresh["parameters"]
    ]
    within = np.abs(np.log(estimates / fresh["errors"].max(axis=2))) < np.log(5)
    assert within.mean(axis=0).min() >= 0.9
