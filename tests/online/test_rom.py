"""Using a trained ROM: its outputs, its mass, truncation, its file, and bad input."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from support import POINT, integral, variance, volumes

import osmoscale
from osmoscale import FormatError, InputError, OsmoscaleWarning, SolveError, engine

FIELDS = ("mass", "volume", "mean", "variance")
WILD = {**POINT, "delta_1": -3.0}


def drift(rom, solution):
    """Return the largest relative change of the mass, integrated from the reconstructed fields."""
    mass = integral(rom.points + solution.displacement(), rom.cells, solution.concentration())
    return np.abs(mass / mass[0] - 1).max()


def test_outputs_are_those_of_the_reconstructed_fields(rom):
    solution = rom.solve(**POINT)
    positions = rom.points + solution.displacement()
    u = solution.concentration()
    assert u.shape == (21, len(rom.points))
    assert solution.times[-1] == 1
    np.testing.assert_allclose(solution.mass, integral(positions, rom.cells, u), rtol=1e-13)
    np.testing.assert_allclose(solution.volume, volumes(positions, rom.cells).sum(axis=1), rtol=1e-13)
    np.testing.assert_allclose(solution.mean * solution.volume, solution.mass)
    np.testing.assert_allclose(solution.variance, variance(positions, rom.cells, u), rtol=5e-3, atol=1e-15)
    np.testing.assert_allclose(solution.concentration([3, -1]), u[[3, -1]], rtol=1e-13)


def test_the_exact_row_is_what_conserves_mass(rom):
    assert drift(rom, rom.solve(**POINT)) < 1e-13
    assert 1e-8 < drift(rom, rom.solve(**POINT, conservative=False)) < 1e-2


def test_solve_many_equals_single_solves(rom):
    table = engine.sample(list(rom.parameter_ranges.values()), "random", 140)
    many = rom.solve_many(table)
    assert many.displacement().shape == (140, 21, *rom.points.shape)
    for index in (0, 77, 139):
        one = rom.solve(**dict(zip(rom.parameter_names, table[index])))
        np.testing.assert_allclose(many.concentration()[index], one.concentration(), atol=1e-11)
        for field in FIELDS:
            np.testing.assert_allclose(getattr(many, field)[index], getattr(one, field), atol=1e-11)
    assert rom.solve_many(table[:0]).mass.shape == (0, 21)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"alpha": 0.5}, "Missing parameter beta"),
        ({**POINT, "delta1": 0}, "'delta_1'"),
        ({**POINT, "beta": float("nan")}, "beta must be finite"),
        ({**POINT, "beta": [0.1, 0.2]}, "one number"),
        ({**POINT, "gamma": 0.2}, "fixed at 0.1"),
    ],
)
def test_bad_parameters_are_named(rom, values, words):
    with pytest.raises(InputError, match=words):
        rom.solve(**values)


@pytest.mark.parametrize("table", [[0.5, 0.05, 0, 0], [[0.5, 0.05]], [[0.5, np.inf, 0, 0]], [["a"] * 4]])
def test_bad_tables_are_refused(rom, table):
    with pytest.raises(InputError):
        rom.solve_many(table)


def test_outside_the_box_warns_and_divergence_raises(rom):
    with pytest.warns(OsmoscaleWarning, match="alpha"):
        rom.solve(**{**POINT, "alpha": 1.2})
    with pytest.warns(OsmoscaleWarning), pytest.raises(SolveError, match=r"diverged at step .* delta_1=-3"):
        rom.solve(**WILD)
    with pytest.warns(OsmoscaleWarning):
        many = rom.solve_many([list(WILD.values()), list(POINT.values())], allow_diverged=True)
    assert many.diverged.tolist() == [True, False]
    assert np.isnan(many.mass[0, -1])
    np.testing.assert_allclose(many.mean[1], rom.solve(**POINT).mean)


def test_a_truncated_rom_is_smaller_conservative_and_can_be_saved(rom, tmp_path):
    rom.truncate(pod_tolerance=1e-2, ei_tolerance=1e-2).save(tmp_path / "small.npz")
    small = osmoscale.load_rom(tmp_path / "small.npz")
    assert all(small.dimensions[name] < size for name, size in rom.dimensions.items())
    assert sum(small.interpolation_points.values()) < 0.8 * sum(rom.interpolation_points.values())
    assert drift(small, small.solve(**POINT)) < 1e-13
    np.testing.assert_allclose(small.solve(**POINT).concentration(), rom.solve(**POINT).concentration(), atol=0.03)
    np.testing.assert_array_equal(rom.truncate().solve(**POINT).variance, rom.solve(**POINT).variance)
    with pytest.raises(InputError, match="training again"):
        small.truncate(pod_tolerance=1e-3)


def test_bad_files_give_a_named_error(campaign, tmp_path):
    whole = (campaign / "rom.npz").read_bytes()
    path = tmp_path / "rom.npz"
    middle = len(whole) // 2
    for content in (b"", b"text", whole[:middle], whole[:middle] + b"x" * 4000 + whole[middle + 4000 :]):
        path.write_bytes(content)
        with pytest.raises(FormatError, match="cut"):
            osmoscale.load_rom(path)
    np.savez(path, a=np.ones(3))
    with pytest.raises(FormatError, match="not an osmoscale ROM"):
        osmoscale.load_rom(path)
    np.savez(path, header=json.dumps({"format": "osmoscale-rom", "format_version": 99}))
    with pytest.raises(FormatError, match="newer"):
        osmoscale.load_rom(path)


def test_the_file_holds_no_pickle_and_solving_imports_numpy_alone(campaign):
    with zipfile.ZipFile(campaign / "rom.npz") as archive:
        assert all(np.load(archive.open(name), allow_pickle=False).dtype != object for name in archive.namelist())
    script = f"""
import sys
before = set(sys.modules)
import osmoscale
osmoscale.load_rom(sys.argv[1]).solve(**{POINT}).concentration()
print(*sorted({{name.partition(".")[0] for name in set(sys.modules) - before}} - sys.stdlib_module_names))
"""
    output = subprocess.check_output([sys.executable, "-c", script, campaign / "rom.npz"], text=True)
    assert output.split() == ["numpy", "osmoscale"]
