"""Compiled solves against NumPy's, and derivatives against central differences."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import DATA, POINT, TINY, toml

import osmoscale
from osmoscale import InputError, OsmoscaleWarning, SolveError

OUTPUTS = "mass", "volume", "mean", "variance", "membrane_area"
STORED_ROMS = ["format-1/rom.npz", "format-3/rom.npz", "format-4/rom.npz", "shrunk-2.npz", "shrunk-3.npz"]
BDF2 = ["time.scheme=bdf2", "time.grading=3"]
BALL = ["mesh.shape=ball", "shapes.delta_1=0.3*x^2", "shapes.delta_2=0.1*y^2"]


@pytest.fixture(scope="module")
def compiled(campaign):
    """Return the shared campaign's ROM, compiled."""
    return osmoscale.load_rom(campaign, compiled=True)


def inside(model):
    """Return a point inside the model's box, off its middle."""
    return {name: 0.6 * low + 0.4 * high for name, (low, high) in model.parameter_ranges.items()}


def assert_same(solution, expected):
    """Assert that two solutions have the same outputs and fields, to about 1e-10."""
    for name in OUTPUTS:
        values = getattr(expected, name)
        np.testing.assert_allclose(getattr(solution, name), values, rtol=0, atol=1e-10 * np.abs(values).max())
    np.testing.assert_allclose(solution.concentration(), expected.concentration(), rtol=1e-10)
    np.testing.assert_allclose(solution.displacement(), expected.displacement(), atol=1e-10)


def assert_derivatives_are_right(model, plain):
    """Assert that the derivatives of `model` are the central differences of the solves of `plain`."""
    point = inside(model)
    derivatives = model.derivatives(**point)
    solution = plain.solve(**point)
    assert tuple(derivatives) == OUTPUTS
    for name, value in point.items():
        step = 1e-4 * value
        above = plain.solve(**point | {name: value + step})
        below = plain.solve(**point | {name: value - step})
        for output in OUTPUTS:
            expected = (getattr(above, output) - getattr(below, output)) / (2 * step)
            round_off = 1e-13 * np.abs(getattr(solution, output)).max() / step
            allowed = 1e-5 * np.abs(expected).max() + round_off
            np.testing.assert_allclose(derivatives[output][name], expected, rtol=0, atol=allowed, err_msg=output)


def test_a_compiled_rom_gives_numpy_s_results(compiled, rom):
    assert_same(compiled.solve(**POINT), rom.solve(**POINT))
    for count in (0, 3, 20):
        table = POINT | {"alpha": np.linspace(0.2, 0.9, count)}
        np.testing.assert_allclose(compiled.solve_many(table).volume, rom.solve_many(table).volume, rtol=1e-10)
    assert type(compiled.solve(**POINT).volume) is np.ndarray


def test_a_rom_s_derivatives_are_those_of_its_solves(compiled, rom):
    assert_derivatives_are_right(compiled, rom)


def test_a_compiled_solve_that_diverges_raises_as_numpy_s_does(compiled, rom):
    messages = set()
    for call in (rom.solve, compiled.solve, compiled.derivatives):
        with pytest.warns(OsmoscaleWarning, match="outside"), pytest.raises(SolveError) as raised:
            call(**POINT | {"delta_1": -30})
        messages.add(str(raised.value))
    assert len(messages) == 1


def test_the_user_s_settings_of_jax_neither_change_nor_matter(compiled, rom):
    compiled.solve(**POINT)
    assert jax.numpy.ones(1).dtype == np.float32
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        copy = pickle.loads(pickle.dumps(compiled))  # as for a worker
        assert_same(copy.solve(**POINT), rom.solve(**POINT))
        assert jax.config.jax_numpy_rank_promotion == "raise"
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("name", ["format-2", "format-3", "format-4"])
def test_an_emulator_s_derivatives_are_those_of_its_solves(name):
    emulator = osmoscale.load_rom(DATA / name / "emulator.npz")
    assert_derivatives_are_right(emulator, emulator)
    with pytest.raises(InputError, match="outside"):
        emulator.derivatives(**dict.fromkeys(emulator.parameter_names, 1e6))


def test_without_jax_an_emulator_has_derivatives_and_a_rom_names_the_extra():
    script = """
import sys
sys.modules["jax"] = sys.modules["scipy"] = None
import osmoscale
emulator, rom = (osmoscale.load_rom(f"{sys.argv[1]}/{name}.npz") for name in ("emulator", "rom"))
point = {name: high for name, (low, high) in rom.parameter_ranges.items()}
print(len(emulator.derivatives(**point)))
for call in (lambda: osmoscale.load_rom(sys.argv[1], compiled=True), lambda: rom.derivatives(**point)):
    try:
        call()
    except osmoscale.OsmoscaleError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script, DATA / "format-3"], text=True)
    count, *messages = printed.splitlines()
    assert count == "5"
    assert ["osmoscale[jax]" in message for message in messages] == [True, True]


@pytest.mark.long
@pytest.mark.parametrize("name", STORED_ROMS)
def test_every_stored_kind_of_rom_compiles(name):
    plain, compiled = (osmoscale.load_rom(DATA / name, compiled=flag) for flag in (False, True))
    point = inside(plain)
    assert_same(compiled.solve(**point), plain.solve(**point))
    assert_same(compiled.solve(**point, conservative=False), plain.solve(**point, conservative=False))
    assert_derivatives_are_right(compiled, plain)


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [BALL, [*BALL, *BDF2, "mesh.sliding=true"], [*BDF2, "mesh.degree=2", "shapes.delta_2=0.1*y^2"]],
    ids=["ball", "sliding ball with BDF2", "degree 2"],
)
def test_every_kind_of_cell_compiles(settings, client, tmp_path, no_report):
    plain = osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", client, overrides=settings)
    compiled = osmoscale.load_rom(tmp_path / "run", compiled=True)
    assert_same(compiled.solve(**POINT), plain.solve(**POINT))
    assert_derivatives_are_right(plain, plain)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:From .* samples the emulator")  # no error is small beside u = 0
@pytest.mark.parametrize(("shape", "u_init"), [("disk", [0.8, 1.2]), ("ball", [0, 1.2])])
def test_derivatives_follow_the_initial_state_and_log_scales(shape, u_init, client, tmp_path, no_report):
    campaign = {
        "mesh": {"shape": shape, "nodes": 60},
        "time": {"steps": 8},
        "shapes": {"bulge": "0.3*x^2"},
        "parameters": {
            "alpha": {"range": [0.1, 1], "scale": "log"},
            "beta": 0.05,
            "u_init": u_init,
            "bulge": [0.1, 1],
        },
        "training": {"points": 2},
        "online": {"emulator": True, "error": 3e-2, "max_samples": 256},
        "validation": {"count": 0},
    }
    osmoscale.train(campaign, tmp_path, client)
    for name in ("rom.npz", "emulator.npz"):
        model = osmoscale.load_rom(tmp_path / name)
        assert_derivatives_are_right(model, model)
