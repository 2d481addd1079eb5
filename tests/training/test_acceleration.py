"""[online]: the shrunk ROM and the emulator, against stored full-order trajectories and independent integrals."""

import re
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray
from support import POINT, ROOT, TINY, fingerprint, integral, summary, toml, variance, volumes

import osmoscale
from osmoscale import InputError, OsmoscaleError, OsmoscaleWarning, engine
from osmoscale.engine import Cluster
from osmoscale.online import storage
from osmoscale.training.acceleration import samples, shrinking
from osmoscale.training.acceleration.fitting import fit
from osmoscale.training.osmosis import inner_products
from osmoscale.training.products import _warn_of_misses

pytestmark = pytest.mark.usefixtures("no_report")
ERROR = (4e-3, 1.5e-3)
ONLINE = f"""
[mesh]
nodes = 130
[time]
steps = 20
[training]
sampling = "sobol"
count = 40
density = "arcsine"
[reduction]
pod_tolerance = 2e-5
ei_tolerance = 1e-4
[online]
error = {list(ERROR)}
emulator = true
[validation]
count = 12
"""


@pytest.fixture(scope="module")
def trained(client, tmp_path_factory):
    """Return the folder of the campaign `ONLINE`, which must train without a warning."""
    base = tmp_path_factory.mktemp("online")
    with warnings.catch_warnings(action="error", category=OsmoscaleWarning):
        osmoscale.train(toml(base, ONLINE), base / "run", client)
    return base / "run"


@pytest.fixture
def emulator(trained):
    """Return that campaign's emulator."""
    return osmoscale.load_rom(trained / "emulator.npz")


def errors_of(path, store):
    """Return a model's largest errors on a store's trajectories, with none of the validation's code."""
    model = osmoscale.load_rom(path)
    data = xarray.open_zarr(store)
    many = model.solve_many(data.parameters)
    products = inner_products(storage.load(path).problem)
    u = data.concentration.values
    positions = model.points + data.displacement.values

    def relative(exact, reduced, product):
        error = (exact - reduced).reshape(-1, product.shape[0])
        exact = exact.reshape(-1, product.shape[0])
        return np.sqrt(np.sum(error * (error @ product), axis=1) / np.sum(exact * (exact @ product), axis=1)).max()

    variances = variance(positions, model.cells, u)
    return {
        "concentration": relative(u, many.concentration(), products["concentration"]),
        "transformation": relative(positions, model.points + many.displacement(), products["displacement"]),
        "volume": np.abs(many.volume / volumes(positions, model.cells).sum(axis=-1) - 1).max(),
        "variance": np.abs(many.variance - variances).max() / variances.max(),
    }


@pytest.mark.parametrize("name", ["rom.npz", "emulator.npz"])
def test_both_models_have_the_error_asked_for_and_exact_mass(trained, name):
    inside = errors_of(trained / name, trained / "validation.zarr")
    on_faces = errors_of(trained / name, trained / "surface.zarr")
    of_model = summary(trained) if name == "rom.npz" else summary(trained)["emulator"]
    told = of_model["validation"]
    assert {key: told[key] for key in inside} == pytest.approx(inside, rel=1e-5)
    for key, allowed in zip(inside, ERROR):
        assert inside[key] <= allowed
        assert on_faces[key] <= told["surface"][key] * (1 + 1e-6) <= 3 * allowed
    assert told["surface"]["count"] == 16 + 3  # the trained corners, and a face, a plane and an edge

    model = osmoscale.load_rom(trained / name)
    solution = model.solve(**POINT)
    mass = integral(model.points + solution.displacement(), model.cells, solution.concentration())
    np.testing.assert_allclose([mass, solution.mass], mass[0], rtol=1e-13)


def test_the_shrunk_rom_is_smaller_and_still_estimates_and_truncates(trained, tmp_path):
    rom = osmoscale.load_rom(trained)
    account = summary(trained)["online"]
    assert account["reached"]
    assert np.mean(account["windows"]) < 0.6 * account["large"]["dimensions"]["concentration"]
    assert sum(rom.interpolation_points.values()) < 0.8 * sum(account["large"]["interpolation_points"].values())
    assert rom.interpolation_points["c6"] == account["large"]["interpolation_points"]["c6"]

    measured = np.load(trained / "validation.npz")
    rows = [dict(zip(rom.parameter_names, row)) for row in measured["surface_parameters"]]  # not calibrated on
    ratios = [list(rom.estimate_error(**row).values()) for row in rows] / measured["surface_errors"].max(axis=2)
    assert np.mean((ratios > 1 / 5) & (ratios < 5)) >= 0.8

    rom.truncate(pod_tolerance=3e-3, ei_tolerance=3e-3).save(tmp_path / "less.npz")
    less = osmoscale.load_rom(tmp_path / "less.npz")
    solution = less.solve(**POINT)
    assert less.dimensions["concentration"] < rom.dimensions["concentration"]
    assert np.ptp(solution.mass) < 1e-13
    np.testing.assert_allclose(solution.concentration(), rom.solve(**POINT).concentration(), atol=0.02)


def test_an_emulator_is_used_like_a_rom(trained, emulator, tmp_path, cli):
    table = engine.sample(list(emulator.parameter_ranges.values()), "random", 140)
    many = emulator.solve_many(table)
    one = emulator.solve(**dict(zip(emulator.parameter_names, table[139])))
    np.testing.assert_allclose(many[139].concentration([0, -1]), one.concentration()[[0, -1]], rtol=1e-12)
    np.testing.assert_allclose(many.displacement(3)[139], one.displacement()[3], atol=1e-13)
    np.testing.assert_allclose(many.variance[139], one.variance, atol=1e-15)
    assert emulator.solve_many(table[:0]).volume.shape == (0, 21)
    assert not many.diverged.any()

    emulator.save(tmp_path / "copy.npz")
    values = [f"{name}={value}" for name, value in POINT.items()]
    assert cli("solve", tmp_path / "copy.npz", *values)[1] == cli("solve", trained / "emulator.npz", *values)[1] != ""
    assert cli("sweep", tmp_path / "copy.npz", "--points", 2)[1].count(",ok") == 16
    assert cli("export", tmp_path / "copy.npz", *values, "--out", tmp_path / "cell.pvd")[0] == 0
    assert "Emulator, on its faces, edges and corners" in (trained / "report.html").read_text()


def test_the_examples_of_the_readme_run(trained):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL):
        exec(re.sub(r"runs/\w+", str(trained), code), names)
    assert names["many"].at(0.5).volume.shape == (3,)
    assert np.ptp(names["solution"].mass) < 1e-13


def test_an_emulator_is_smooth(emulator):
    def slope(step):
        low, high = (emulator.solve(**{**POINT, "beta": POINT["beta"] + sign * step}) for sign in (-1, 1))
        return [(high.volume - low.volume) / step, (high.concentration(-1) - low.concentration(-1)) / step]

    for coarse, fine in zip(slope(1e-5), slope(1e-8)):
        np.testing.assert_allclose(fine, coarse, rtol=1e-4, atol=1e-6)


def test_an_emulator_refuses_what_only_a_rom_can_do(emulator):
    for refused in (
        lambda: emulator.solve(**{**POINT, "alpha": 1.01}),
        lambda: emulator.solve(**POINT, conservative=False),
        lambda: emulator.estimate_error(**POINT),
        emulator.truncate,
    ):
        with pytest.raises(InputError, match=r"rom\.npz"):
            refused()


@pytest.mark.long
def test_neither_the_validation_nor_the_workers_steer(trained, tmp_path):
    out = shutil.copytree(trained, tmp_path / "run", ignore=shutil.ignore_patterns("*.npz", "online"))
    osmoscale.train(toml(tmp_path, ONLINE), out, Cluster(workers=1), overrides=["validation.seed=3"])
    for name in ("rom.npz", "emulator.npz"):
        again, first = (osmoscale.load_rom(folder / name).solve(**POINT).concentration() for folder in (out, trained))
        np.testing.assert_allclose(again, first, atol=1e-9)


@pytest.mark.long
def test_windows_that_fit_only_their_own_samples_learn_from_more(trained, client, tmp_path, monkeypatch):
    def attempts(folder):
        return (folder / "log.txt").read_text().count("learning the windows: 6/6")

    out = shutil.copytree(trained, tmp_path / "run", ignore=shutil.ignore_patterns("*.npz", "log.txt"))
    monkeypatch.setattr(shrinking, "BLOCK", 1)
    monkeypatch.setattr(samples, "MAX_CORNERS", 0)
    monkeypatch.setattr(samples, "POINTS_ON_FACES", 4)
    osmoscale.train(toml(tmp_path, ONLINE), out, client, overrides=["online.emulator=false", "validation.count=0"])
    assert attempts(out) > attempts(trained) == 1


@pytest.mark.long
def test_changing_online_repeats_nothing_before_it(trained, client, tmp_path):
    path = toml(tmp_path, ONLINE)
    out = shutil.copytree(trained, tmp_path / "run")
    kept = fingerprint(out / "checkpoints") | fingerprint(out / "snapshots.zarr")
    damaged = next(file for file in kept if file.parent.name == "online" and "-" in file.name)
    damaged.write_bytes(kept.pop(damaged)[1][:-9])
    looser = osmoscale.train(path, out, client, overrides=["online.error=2e-2"])
    assert kept.items() <= (fingerprint(out / "checkpoints") | fingerprint(out / "snapshots.zarr")).items()
    assert ERROR[0] < looser.info["validation"]["concentration"] <= 2e-2
    assert np.mean(summary(out)["online"]["windows"]) < np.mean(summary(trained)["online"]["windows"])
    osmoscale.validate(out, client, count=14)
    assert summary(out)["emulator"]["validation"]["count"] == 14

    with pytest.raises(OsmoscaleError, match=r"online.error .* not reached: even the unshrunk ROM has errors of"):
        osmoscale.train(path, out, client, overrides=["online.error=1e-6", "online.emulator=false"])
    assert osmoscale.load_rom(out).dimensions == summary(trained)["online"]["large"]["dimensions"]


@pytest.mark.long
def test_an_emulator_that_runs_out_of_samples_says_what_it_reached(client, tmp_path):
    overrides = ["online.emulator=true", "online.max_samples=256", "training.points=3", "parameters.u_init=[0.5, 3]"]
    overrides += ["parameters.delta_1=1", "reduction.pod_tolerance=1e-7", "reduction.ei_tolerance=1e-7"]
    with pytest.warns(OsmoscaleWarning, match=r"From 3\d\d samples the emulator is within .*max_samples"):
        osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", client, overrides=overrides)
    emulator = osmoscale.load_rom(tmp_path / "run" / "emulator.npz")
    solution = emulator.solve(alpha=0.3, beta=0.05, u_init=2.5, delta_2=0.5)
    assert not emulator.info["emulator"]["reached"]
    assert solution.mean[0] == pytest.approx(2.5)


@pytest.mark.parametrize(("name", "fix"), [("rom.npz", "arcsine"), ("emulator.npz", "Use rom.npz there")])
def test_a_miss_on_the_faces_names_the_fix_for_that_model(trained, name, fix):
    model = storage.load(trained / name)
    model.info["validation"]["surface"]["concentration"] = 3.1 * ERROR[0]
    with pytest.warns(OsmoscaleWarning, match=f"corners of the box {name} has errors of 1.24e-02 .*{fix}"):
        _warn_of_misses(model, np.array(ERROR))


@pytest.mark.long
def test_a_fit_finds_a_known_function():
    def exact(points):
        x, y, _ = points.T[:, :, None]
        times = np.linspace(0, 1, 30)
        return np.stack([np.sin(times * (1 + x)) * y**2, times / (0.1 + x) / 10], axis=1)

    points = engine.sample([[0, 1]] * 3, "sobol", 256, corners=False, density="arcsine")
    polynomial = fit(points, lambda: map(exact, np.split(points, 4)), 1e-5)
    fresh = np.random.default_rng(0).random((200, 3))
    np.testing.assert_allclose(polynomial(fresh), exact(fresh), atol=1e-5)
    assert polynomial.warps[0] > 1


@pytest.mark.long
def test_a_loose_ei_leaves_c6_tight_and_no_solve_diverges(client, tmp_path):
    overrides = ["mesh.nodes=400", "time.steps=100", "training.sampling=sobol", "training.count=8", "training.seed=5"]
    overrides += ["training.corners=false", "reduction.pod_tolerance=1e-5", "reduction.ei_tolerance=1e-3"]
    with pytest.warns(OsmoscaleWarning, match="looser"):
        rom = osmoscale.train(None, tmp_path, client, overrides=[*overrides, "validation.count=0"])
    forms = storage.load(tmp_path).operators.forms
    assert forms["c6"].errors[-1] <= 1e-5 < forms["c2"].errors[-1]
    assert not rom.solve_many(engine.sample(list(rom.parameter_ranges.values()), "random", 64)).diverged.any()


def test_a_squeeze_that_training_never_saw_does_not_diverge(client, tmp_path):
    overrides = ["mesh.nodes=1000", "training.sampling=sobol", "training.count=6", "training.corners=false"]
    overrides += [
        "reduction.pod_tolerance=1e-4",
        "reduction.ei_tolerance=3e-3",
        "training.seed=12",
        "validation.count=0",
    ]
    osmoscale.train(None, tmp_path, client, overrides=overrides)
    rom = storage.load(tmp_path)
    corners = engine.sample(rom.problem.space.box, "grid", 2)
    forms = rom.operators.forms
    assert rom.solve(corners).variance.max() < 0.02
    bare = replace(rom.operators, forms=forms | {"c5": replace(forms["c5"], floor=forms["c5"].floor - np.inf)})
    assert not replace(rom, operators=bare).solve(corners).variance.max() < 0.02


def test_an_error_above_a_tenth_is_a_warning(client, tmp_path):
    with pytest.warns(OsmoscaleWarning, match=r"off by up to \d+ % in the concentration"):
        osmoscale.train(toml(tmp_path, TINY), tmp_path, client, overrides=["training.points=1", "validation.count=3"])
