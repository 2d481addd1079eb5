"""Cells in any units, ranges over decades, and time steps that are too long."""

import re
import warnings

import meshio
import numpy as np
import pytest
import xarray
from support import summary, trajectory, volumes

import osmoscale
from osmoscale import InputError, OsmoscaleWarning, SolveError, engine
from osmoscale.fom.solver import Solver
from osmoscale.model.round_meshes import round_mesh
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config

pytestmark = pytest.mark.usefixtures("no_report")
MEASURES = ("concentration", "transformation", "volume", "variance")


def campaign_of(*settings, path=None):
    """Return the campaign of those settings."""
    return Campaign.from_config(read_config(path, settings))


def mesh_file(path, points, cells):
    """Write a mesh of triangles or tetrahedra, and return its path."""
    kind = "triangle" if cells.shape[1] == 3 else "tetra"
    meshio.write_points_cells(path, np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), [(kind, cells)])
    return path


def in_units(folder, dimension, length=1.0, time=1.0, amount=1.0, shift=0.0):
    """Write one and the same cell in those units to a new folder, and return its settings."""
    folder.mkdir()
    mesh = round_mesh(dimension, 60)
    centre = length * shift * np.arange(1, dimension + 1)
    points = mesh.points * [1.2, 0.9, 1.0][:dimension] + 0.1 * mesh.points[:, ::-1] ** 2
    return [
        f"mesh.file={mesh_file(folder / 'cell.vtu', length * points + centre, mesh.cells)}",
        f"mesh.centre={centre.tolist()}",
        f"time.end={0.5 * time}",
        f"parameters.alpha={{range = {[0.1 * length**2 / time, 10 * length**2 / time]}, scale = 'log'}}",
        f"parameters.beta={0.03 * length**2 / time}",
        f"parameters.gamma={0.3 * length / time / amount}",
        f"parameters.u_ext={[0.5 * amount, 1.5 * amount]}",
        f"parameters.u_init={amount}",
        "shapes.delta_1=0.2 * cos(2 * theta) * sin(phi)^2",
        "shapes.delta_2=0",
        "parameters.delta_2=0",
        "time.steps=8",
    ]


def units(seed):
    """Return seeded scales of length, time and amount, and a shift. The first two seeds give the extreme lengths."""
    rng = np.random.default_rng(seed)
    length = [1e-9, 1e6][seed] if seed < 2 else 10 ** rng.uniform(-9, 6)
    return length, float(10 ** rng.uniform(-6, 6)), float(10 ** rng.uniform(-12, 12)), rng.uniform(-100, 100)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.long
def test_units_and_position_do_not_matter(dimension, client, tmp_path):
    def train(name, *scales):
        settings = [*in_units(tmp_path / name, dimension, *scales), "training.points=2", "validation.count=3"]
        rom = osmoscale.train(None, tmp_path / name, client, overrides=settings)
        middle = {name: np.sqrt(np.prod(ends)) for name, ends in rom.parameter_ranges.items()}
        return rom, xarray.open_zarr(tmp_path / name / "snapshots.zarr"), rom.estimate_error(**middle)

    expected, data, estimate = train("unit")
    for seed in range(3):
        scales = units(seed)
        length, _, amount, _ = scales
        rom, scaled, scaled_estimate = train(str(seed), *scales)
        np.testing.assert_allclose(scaled.concentration / amount, data.concentration, atol=1e-9, rtol=0)
        np.testing.assert_allclose(scaled.displacement / length, data.displacement, atol=1e-9, rtol=0)
        assert (rom.dimensions, rom.interpolation_points) == (expected.dimensions, expected.interpolation_points)
        for key in MEASURES:
            assert rom.info["validation"][key] == pytest.approx(expected.info["validation"][key], rel=0.01)
        assert scaled_estimate == pytest.approx(estimate, rel=0.01)
        assert rom.info["validation"]["mass_drift"] < 1e-11


@pytest.mark.long
def test_a_target_and_an_emulator_end_alike_in_metres_and_micrometres(client, tmp_path):
    summaries = []
    for name, length in (("um", 10.0), ("m", 1e-5)):
        settings = [*in_units(tmp_path / name, 2, length, 60.0, 300.0, 2.0), "parameters.delta_1=1"]
        settings += ["reduction.target_error=3e-3", "online.emulator=true", "online.error=1e-2"]
        osmoscale.train(None, tmp_path / name, client, overrides=settings)
        summaries.append(summary(tmp_path / name))
    for key in ("trajectories", "dimensions", "interpolation_points"):
        assert summaries[0][key] == summaries[1][key]
    in_micrometres, in_metres = summaries
    for first, second in [(in_micrometres, in_metres), (in_micrometres["emulator"], in_metres["emulator"])]:
        for key in MEASURES:
            assert second["validation"][key] == pytest.approx(first["validation"][key], rel=0.1)


def test_a_radius_scales_the_built_in_cell():
    def solved(radius):
        fixed = {"alpha": 0.3 * radius**2, "beta": 0.05 * radius**2, "gamma": 0.1 * radius}
        settings = [f"parameters.{name}={value}" for name, value in fixed.items()]
        settings += [f"mesh.radius={radius}", "mesh.nodes=40", "mesh.degree=2", "time.steps=3"]
        problem = campaign_of(*settings).problem
        assert problem.length == radius
        return trajectory(Solver(problem), [0.5, 0.5])

    u, displacement = solved(1.0)
    small_u, small_displacement = solved(1e-5)
    np.testing.assert_allclose(small_u, u, atol=1e-10)
    np.testing.assert_allclose(1e5 * small_displacement, displacement, atol=1e-10)


def test_log_ranges_reach_every_decade(client, tmp_path, cli):
    np.testing.assert_allclose(engine.sample([[1, 100], [0, 2]], "grid", 3, scale=["log", "linear"])[4], [10, 1])
    settings = [*in_units(tmp_path / "run", 2), "parameters.delta_1=0", "parameters.u_ext=1.5", "validation.count=12"]
    rom = osmoscale.train(None, tmp_path / "run", client, overrides=settings)
    assert rom.parameter_scales == osmoscale.load_rom(tmp_path / "run").parameter_scales == {"alpha": "log"}
    np.testing.assert_allclose(xarray.open_zarr(tmp_path / "run" / "snapshots.zarr").parameters[:, 0], [0.1, 1, 10])
    assert 3 <= (np.load(tmp_path / "run" / "validation.npz")["parameters"] < 1).sum() <= 9
    _, out, _ = cli("sweep", tmp_path / "run", "--points", 5, "--plot", tmp_path / "sweep.png")
    np.testing.assert_allclose([float(line.split(",")[0]) for line in out.split()[1:]], 10 ** np.linspace(-1, 1, 5))


def test_a_wide_linear_range_gets_a_hint_and_a_bad_scale_is_refused():
    with pytest.warns(OsmoscaleWarning, match=r'alpha = \{ range = \[0.01, 1.0\], scale = "log" \}'):
        campaign_of("mesh.nodes=20", "parameters.alpha=[0.01, 1]")
    with warnings.catch_warnings(action="error"):
        campaign_of(
            "mesh.nodes=20", "parameters.beta=[0.001, 0.1]", "parameters.alpha={range=[0.01, 1], scale='linear'}"
        )
    for value, words in (
        ("{range=[0, 1], scale='log'}", "positive"),
        ("{range=[1, 2], scale='lg'}", "'log'"),
        ("{}", "range"),
    ):
        with pytest.raises(InputError, match=words):
            read_config(None, [f"parameters.alpha={value}"])


def test_the_paper_s_shapes_on_another_cell_are_warned_of(tmp_path):
    disk = round_mesh(2, 20)
    near, far = (mesh_file(tmp_path / f"{n}.vtu", n * disk.points + n - 1, disk.cells) for n in (1, 10))
    with pytest.warns(OsmoscaleWarning, match=r"\[shapes\].*mesh\.centre"):
        campaign_of(f"mesh.file={far}")
    with warnings.catch_warnings(action="error"):
        campaign_of(f"mesh.file={near}")
        campaign_of(f"mesh.file={far}", "mesh.centre=[9, 9]")


SHOCK = ["mesh.radius=10", "mesh.nodes=300", "time.end=60", "parameters.beta=0.01", "parameters.u_init=300"]
SHOCK += ["parameters.u_ext=450", "parameters.delta_1=0", "parameters.delta_2=0"]


@pytest.mark.parametrize(
    ("alpha", "gamma", "grid"),
    [
        (1000, 1e-2, ["time.steps=40"]),
        (1, 2.5e-3, ["time.steps=40"]),
        (1000, 1e-3, ["time.steps=100", "time.grading=3", "time.end=1500"]),
        (1000, 1e-2, ["time.steps=20", "time.scheme=bdf2"]),
        (1, 2.5e-3, ["time.steps=80", "time.scheme=bdf2", "parameters.delta_2=0.1"]),
    ],
    ids=["well mixed", "slow diffusion", "graded", "BDF2, well mixed", "BDF2, slow diffusion"],
)
def test_steps_that_make_the_membrane_zigzag_are_warned_of_with_enough_steps(alpha, gamma, grid):
    def zigzags(problem):
        try:
            _, displacement = trajectory(Solver(problem), [])
        except SolveError:
            return True
        volume = volumes(problem.mesh.points + displacement, problem.mesh.cells).sum(axis=1)
        return np.diff(volume).max() > 1e-3 * volume[0]

    settings = [*SHOCK, f"parameters.alpha={alpha}", f"parameters.gamma={gamma}", *grid]
    with pytest.warns(OsmoscaleWarning, match="zigzag") as caught:
        assert zigzags(campaign_of(*settings).problem)
    message = str(caught[0].message)
    needed = int(re.search(r"time.steps = (\d+)", message)[1])
    with warnings.catch_warnings(action="error", category=OsmoscaleWarning):
        assert needed < 900
        assert not zigzags(campaign_of(*settings, f"time.steps={needed}").problem)
        assert ("bdf2" in message) == (gamma == 1e-3)
        if "bdf2" in message:
            assert not zigzags(campaign_of(*settings, "time.scheme=bdf2", "time.grading=3").problem)
