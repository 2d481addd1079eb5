"""Fits to the well-mixed disk's differential equation, which shares no code with the solver."""

import re
import subprocess
import sys
import warnings

import numpy as np
import pytest
from support import DATA, ROOT
from support.fits import CAMPAIGN, GAMMA, TIMES, U_EXT, holds, measured, saved

import osmoscale
from osmoscale import InputError, OsmoscaleWarning
from osmoscale.fitting.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("error::osmoscale.OsmoscaleWarning")
LONG_STEPS = CAMPAIGN | {"time": {"end": 120, "steps": 26}}


def test_a_fit_finds_the_parameters_and_the_size_and_is_confirmed(emulator):
    fit = osmoscale.fit(emulator, {"time": TIMES, "volume": measured(noise=0.003)})
    assert holds(fit)
    assert holds(fit, "u_ext", U_EXT)
    assert fit.intervals["gamma"][1] / fit.intervals["gamma"][0] < 1.1
    assert fit.size * emulator.solve(**fit.parameters).volume[0] == pytest.approx(100 * np.pi, rel=0.004)
    assert fit.noise == pytest.approx(0.003, rel=0.3)

    confirmation = fit.confirm()
    assert confirmation.confirmed
    assert str(confirmation).endswith("confirmed.")
    assert 0 < abs(confirmation.shifts["gamma"]) < 0.01 * GAMMA


def test_a_rom_gives_the_emulator_s_fit(folder, emulator):
    data = {"time": TIMES, "volume": measured()}
    fix = {"u_ext": U_EXT}
    fit = osmoscale.fit(osmoscale.load_rom(folder), data, fix=fix)
    assert fit.parameters["u_ext"] == U_EXT
    assert list(fit.intervals) == ["gamma"]
    assert fit.intervals["gamma"] == pytest.approx(osmoscale.fit(emulator, data, fix=fix).intervals["gamma"], rel=3e-3)


@pytest.mark.long
def test_the_intervals_hold_as_often_as_they_claim_and_no_more(emulator):
    fits = []
    with warnings.catch_warnings(action="ignore", category=OsmoscaleWarning):
        for seed in range(100):
            fits.append(osmoscale.fit(emulator, {"time": TIMES, "volume": measured(seed=seed)}))
    assert sum(map(holds, fits)) >= 90
    assert sum(bool(fit.doubts) for fit in fits) <= 3
    half_width = np.mean([np.ptp(fit.intervals["gamma"]) for fit in fits]) / 2
    assert half_width == pytest.approx(2 * np.std([fit.parameters["gamma"] for fit in fits]), rel=0.25)


@pytest.mark.long
def test_long_time_steps_are_not_confirmed_and_the_advice_cures_them(client, tmp_path, cli, no_report):
    osmoscale.train(LONG_STEPS, tmp_path / "long", client)
    data = saved(tmp_path, "time,volume", TIMES, measured())
    with pytest.warns(OsmoscaleWarning, match="time step may be too long"):
        fit = osmoscale.fit(osmoscale.load_rom(tmp_path / "long" / "emulator.npz"), data)
    confirmation = fit.confirm()
    assert not holds(fit)
    assert not confirmation.confirmed
    assert holds(confirmation)
    assert -0.1 * GAMMA < confirmation.shifts["gamma"] < -0.05 * GAMMA

    printed = cli("fit", tmp_path / "long" / "emulator.npz", data, "--plot", tmp_path / "fit.png")[1]
    assert "confirmed" not in printed
    assert "time step is too long" in printed
    advice = [f"{key}={value}" for key, value in re.findall(r'(time\.\w+) = "?(\w+)', printed)]
    osmoscale.train(LONG_STEPS, tmp_path / "cured", client, overrides=advice)
    assert "confirmed" in cli("fit", tmp_path / "cured" / "emulator.npz", data, "--plot", tmp_path / "fit.png")[1]


@pytest.mark.long
def test_a_mesh_that_is_too_coarse_is_not_confirmed(client, tmp_path, no_report):
    osmoscale.train(CAMPAIGN | {"mesh": {"radius": 10, "nodes": 19}}, tmp_path, client)
    with pytest.warns(OsmoscaleWarning):
        fit = osmoscale.fit(osmoscale.load_rom(tmp_path / "emulator.npz"), {"t": TIMES, "V": measured(noise=5e-4)})
    confirmation = fit.confirm()
    assert not holds(fit)
    assert holds(confirmation)
    assert "mesh is too coarse" in str(confirmation)


@pytest.mark.parametrize("radius", [9.8, 10.4])
def test_a_cell_of_another_size_is_allowed_for_and_told_of(radius, emulator):
    with pytest.warns(OsmoscaleWarning, match="size is .* train on a mesh of this cell"):
        fit = osmoscale.fit(emulator, {"time": TIMES, "volume": measured(radius=radius, noise=0.002)})
    assert holds(fit)
    assert len(fit.doubts) == 1


@pytest.mark.parametrize("count", [9, 31])
@pytest.mark.parametrize("fault", ["recovers", "outside the box"])
def test_a_misfit_is_told_of_with_few_points_too(fault, count, emulator):
    times = np.linspace(0, 120, count)
    volumes = measured(times) * (1 + 0.15 * (times / 120) ** 2) if fault == "recovers" else measured(times, u_ext=490)
    with pytest.warns(OsmoscaleWarning) as caught:
        fit = osmoscale.fit(emulator, {"time": times, "volume": volumes})
    assert "misses these data" in str(caught[0].message)
    if count == 9:
        assert not fit.confirm().confirmed


def test_a_spoilt_frame_is_named(emulator, tmp_path):
    volumes = measured()
    volumes[10] *= 1.05
    with pytest.warns(OsmoscaleWarning, match="row 12: .* at time 40"):
        osmoscale.fit(emulator, saved(tmp_path, "time,volume", TIMES, volumes))


def test_deviations_weigh_the_rows(emulator):
    is_blurred = np.arange(len(TIMES)) % 2 == 1
    volumes = np.where(is_blurred, measured(noise=0.05), measured(noise=0.002))
    deviations = np.where(is_blurred, 0.05, 0.002) * volumes
    fit = osmoscale.fit(emulator, {"time": TIMES, "volume": volumes, "volume_sd": deviations})
    sharp = osmoscale.fit(emulator, {"time": TIMES[::2], "volume": volumes[::2]})
    assert fit.parameters["gamma"] == pytest.approx(sharp.parameters["gamma"], rel=0.003)
    with pytest.warns(OsmoscaleWarning, match="times their deviations"):
        osmoscale.fit(emulator, {"time": TIMES, "volume": measured(), "sd": 0.3})


def test_one_tiny_deviation_does_not_rule_the_fit(emulator):
    deviations = np.where(TIMES > 0, 1.5, 1e-12)
    fit = osmoscale.fit(emulator, {"time": TIMES, "volume": measured(), "sd": deviations})
    assert holds(fit)
    assert fit.noise == pytest.approx(0.005, rel=0.3)
    with pytest.warns(OsmoscaleWarning, match="misses these data"):
        osmoscale.fit(
            emulator, {"time": TIMES, "volume": measured() * (1 + 0.03 * np.sin(TIMES / 15)), "sd": deviations}
        )


def test_a_better_point_that_the_intervals_come_upon_is_the_result(emulator, monkeypatch):
    def stray(likelihood):
        likelihood.best = likelihood.best + np.array([0.2, 0, 0])
        likelihood.best_squares *= 100

    monkeypatch.setattr(Likelihood, "reweigh", stray)  # as if the search had ended in a poor minimum
    fit = osmoscale.fit(emulator, {"time": TIMES, "volume": measured()})
    assert holds(fit)
    assert holds(fit, "gamma", fit.parameters["gamma"])


@pytest.mark.long
def test_the_intervals_hold_with_the_deviations_of_three_replicates(emulator):
    fits = []
    with warnings.catch_warnings(action="ignore", category=OsmoscaleWarning):
        for seed in range(0, 300, 3):
            replicates = np.array([measured(noise=0.008, seed=seed + each) for each in range(3)])
            table = {"time": TIMES, "volume": replicates.mean(axis=0), "sd": replicates.std(axis=0, ddof=1)}
            fits.append(osmoscale.fit(emulator, table))
    assert sum(map(holds, fits)) >= 90
    assert sum(bool(fit.doubts) for fit in fits) <= 3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fix": {"gama": 1}}, "Did you mean 'gamma'"),
        ({"fix": {"u_ext": 900}}, "outside"),
        ({"fix": {"u_ext": 400, "gamma": 5e-4}}, "No parameter is left"),
        ({"columns": {"time": "tim"}}, "Did you mean 'time'"),
        ({"data": np.ones((31, 2))}, "need names"),
        ({"data": {"time": TIMES, "volume": TIMES[1:]}}, "shapes"),
        ({"data": {"time": TIMES.astype("timedelta64[s]"), "volume": TIMES}}, "plain numbers"),
        ({"model": "rom.npz"}, "load_rom"),
    ],
)
def test_bad_arguments_are_named(changes, words, emulator):
    with pytest.raises(InputError, match=words):
        osmoscale.fit(**{"model": emulator, "data": {"time": TIMES, "volume": measured()}} | changes)


def test_the_command_prints_the_intervals_and_draws(folder, tmp_path, cli):
    data = saved(tmp_path, "clock,a,b", TIMES, TIMES, measured())
    flags = "--column", "time=clock", "--column", "volume=b", "--fix", "u_ext=400", "--plot", tmp_path / "fit.svg"
    status, printed, _ = cli("fit", folder / "emulator.npz", data, *flags)
    low, high = map(float, re.search(r"gamma: .* within (\S+) to (\S+)", printed).groups())
    assert status == 0
    assert low < GAMMA < high
    assert "They move gamma by" in printed
    assert "confirmed" in printed
    assert "<svg" in (tmp_path / "fit.svg").read_text()
    assert "confirmed" not in cli("fit", folder / "emulator.npz", data, *flags, "--no-confirm")[1]


def test_without_the_solver_the_script_fits_and_says_that_it_did_not_check(folder, tmp_path):
    script = 'import runpy, sys; sys.modules["basix"] = None; runpy.run_path(sys.argv.pop(1), run_name="__main__")'
    arguments = ROOT / "workflows" / "fit_volume.py", folder / "emulator.npz", saved(tmp_path, "t,V", TIMES, measured())
    printed = subprocess.check_output([sys.executable, "-c", script, *arguments], cwd=tmp_path, text=True)
    assert "within" in printed
    assert "not checked" in printed
    assert "osmoscale[train]" in printed
    assert (tmp_path / "fit.png").exists()


def test_a_model_of_an_earlier_release_warns_that_its_steps_are_unmeasured():
    model = osmoscale.load_rom(DATA / "format-2" / "emulator.npz")
    point = {name: (low + high) / 2 for name, (low, high) in model.parameter_ranges.items()}
    times = np.linspace(0, model.times[-1], 20)
    volumes = model.solve(**point).at(times).volume * np.random.default_rng(0).normal(1, 1e-3, 20)
    with pytest.warns(OsmoscaleWarning, match="not on record"):
        fit = osmoscale.fit(model, {"time": times, "volume": volumes})
    assert fit.confirm().errors.keys() == {"reduction", "time steps", "mesh"}
