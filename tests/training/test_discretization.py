"""The estimate of the solver's own error, against solves that are converged or independent; and the verdict."""

import json
import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from support import DATA, ROOT, SMALL, TINY, fingerprint, summary, toml
from support.exact import radial_solution

import osmoscale
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online import storage
from osmoscale.report.page import write_report
from osmoscale.report.trust import judge
from osmoscale.training.campaign import problem_of
from osmoscale.training.config import read_config
from osmoscale.training.discretization.estimate import estimate_solver_error
from osmoscale.training.discretization.whole_error import needless_accuracy

pytestmark = pytest.mark.usefixtures("no_report")
SCHEMES = {"euler": ["time.scheme=euler", "time.grading=1"], "bdf2": ["time.scheme=bdf2", "time.grading=3"]}
CELL = ["parameters.alpha=30", "parameters.beta=0.05", "parameters.gamma=5e-4", "parameters.u_ext=450", "time.end=100"]
CASES = {
    "disk": (None, ["mesh.nodes=600", "parameters.alpha=0.1", "parameters.beta=0.1", "parameters.delta_1=1"]),
    "ball": ("ball.toml", ["mesh.nodes=150", "parameters.beta=0.1", "parameters.delta_1=0", "parameters.delta_2=1"]),
    "outline": ("real_cell.toml", ["mesh.nodes=150", *CELL]),
}


def campaign_file(name):
    """Return the path of a shipped campaign file, or None for the defaults."""
    return ROOT / "workflows" / name if name else None


def estimate(session, name, settings):
    """Return the estimate of the solver's own error, for that shipped campaign with those settings."""
    config = read_config(campaign_file(name), settings)
    return estimate_solver_error(session, problem_of(config, None)[0], config.mesh)


def at_corners(name, settings):
    """Return that campaign's full-order solutions at all corners of its box."""
    model = osmoscale.full_order_model(campaign_file(name), overrides=settings)
    return model.solve_many(np.array(list(product(*model.parameter_ranges.values()))))


def errors(solution, volume, variance):
    """Return the solution's largest relative errors against a true volume and variance."""
    return {
        "volume": np.abs(solution.volume / volume - 1).max(),
        "variance": np.abs(solution.variance - variance).max() / variance.max(),
    }


def assert_within(factor, estimated, true):
    """Assert that each estimate is within that factor of its true error, either way."""
    for name, error in true.items():
        assert 1 / factor < estimated[name] / error < factor, name


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("cell", CASES)
def test_both_estimates_are_within_a_factor_of_two(session, cell, scheme):
    name, settings = CASES[cell]
    settings = [*settings, "mesh.degree=1", "time.steps=16", *SCHEMES[scheme]]
    estimated = estimate(session, name, settings)
    ours = at_corners(name, settings)

    in_time = at_corners(name, [*settings, "time.steps=100", *SCHEMES["bdf2"]]).at(ours.times)
    assert_within(2, estimated["time"], errors(ours, in_time.volume, in_time.variance))
    in_space = at_corners(name, [*settings, "mesh.nodes=2500" if cell == "outline" else "mesh.degree=2"])
    assert_within(2, estimated["mesh"], errors(ours, in_space.volume, in_space.variance))


@pytest.mark.parametrize(("shape", "dimension", "degree"), [("disk", 2, 1), ("disk", 2, 2), ("ball", 3, 2)])
def test_the_mesh_s_estimate_is_near_the_error_against_the_radial_solution(session, shape, dimension, degree):
    parameters = {"alpha": 0.1, "beta": 0.02, "gamma": 0.3, "u_ext": 0.0, "u_init": 1.0}
    settings = [f"parameters.{name}={value}" for name, value in {**parameters, "delta_1": 0, "delta_2": 0}.items()]
    nodes = 13 if shape == "ball" else 19
    settings += [f"mesh.shape={shape}", f"mesh.nodes={nodes}", f"mesh.degree={degree}", *SCHEMES["bdf2"]]
    ours = at_corners(None, settings)
    swelling, variance = radial_solution(ours.times, dimension, **parameters)
    true = errors(ours, (np.pi if dimension == 2 else 4 * np.pi / 3) * swelling, variance)
    assert_within(1 + degree, estimate(session, None, settings)["mesh"], true)


def test_the_probes_find_the_paper_s_worst_corner(campaign):
    estimated = summary(campaign)["discretization"]
    assert estimated["probes"][0] == {"alpha": 0.1, "beta": 0.1, "delta_1": 0, "delta_2": 1}
    settings = ["mesh.nodes=220", "time.steps=20"]
    ours = at_corners(None, settings)
    converged = at_corners(None, [*settings, "time.steps=60", *SCHEMES["bdf2"]]).at(ours.times)
    assert_within(2, estimated["time"], errors(ours, converged.volume, converged.variance))
    assert estimated["time"]["concentration"] > estimated["time"]["volume"]
    assert "The steps dominate" in (campaign / "report.html").read_text()


def test_an_outline_is_probed_where_least_tension_smooths_its_features(session):
    settings = ["mesh.nodes=150", "time.steps=8", "time.end=50", "parameters.alpha=30", "parameters.gamma=1e-3"]
    assert estimate(session, "real_cell.toml", settings)["probes"][0] == {"beta": 0.002, "u_ext": 450}


@pytest.mark.parametrize("u_init", ["[0.2, 1]", "0"])
def test_the_probes_find_the_fastest_corner_also_where_it_has_little_solute(session, u_init):
    settings = ["mesh.nodes=61", "time.steps=20", "time.grading=3", f"parameters.u_init={u_init}"]
    settings += ["parameters.u_ext=[0, 2]", "parameters.alpha=0.5", "parameters.delta_2=0", "parameters.delta_1=0"]
    ours = at_corners(None, settings)
    converged = at_corners(None, [*settings, "time.steps=60", *SCHEMES["bdf2"]]).at(ours.times)
    true = {"volume": np.abs(ours.volume / converged.volume - 1).max()}
    assert_within(2, estimate(session, None, settings)["time"], true)


def test_the_plan_gives_what_training_finds(campaign, tmp_path, cli):
    status, out, _ = cli("plan", toml(tmp_path, SMALL), "--set", "online.error=1e-4")
    estimated = summary(campaign)["discretization"]
    assert status == 0
    assert re.search(rf"variance +{estimated['time']['variance']:.1e} +{estimated['mesh']['variance']:.1e}", out)
    assert "far finer than the solver" in " ".join(out.split())


def test_probes_are_kept_until_the_box_changes_or_they_are_damaged(session):
    def probed(*more):
        estimated = estimate(session, None, ["mesh.nodes=19", "time.steps=3", *more])
        return estimated, fingerprint(session.folder / "checkpoints")

    first, saved = probed()
    assert probed("training.points=5") == (first, saved)
    (path,) = saved
    path.write_text(path.read_text().replace("0.1", "0.2", 1))
    assert probed()[0] == first
    assert probed("parameters.alpha=[0.05, 1]")[0]["probes"][0]["alpha"] == 0.05


@pytest.mark.long
def test_what_cannot_be_estimated_is_null_with_the_reason(client, tmp_path, cli):
    settings = [f"mesh.file={DATA / 'disk.msh'}", "parameters.delta_1=0", "parameters.delta_2=0", "validation.count=2"]
    flags = [word for setting in settings for word in ("--set", setting)]
    flags += ["--scheduler", client.scheduler.address]
    status, out, _ = cli("train", toml(tmp_path, TINY), "--out", tmp_path / "run", *flags)
    estimated = summary(tmp_path / "run")["discretization"]
    assert (status, estimated["mesh"], list(estimated["reasons"])) == (0, None, ["mesh"])
    assert estimated["time"]["volume"] > 0
    assert "The error from the mesh is not known, because mesh.file" in " ".join(out.split())
    assert "can be trusted" not in " ".join(out.split())


@pytest.mark.filterwarnings("ignore:The time steps are too long")
@pytest.mark.long
def test_the_printed_verdict_counts_a_validation_s_failed_solves_as_the_report_does(client, tmp_path, cli):
    (tmp_path / "seen.csv").write_text("alpha,beta,u_ext,delta_1,delta_2\n1,0.1,0,1,1\n1,0.1,0.2,1,1\n")
    (tmp_path / "unseen.csv").write_text("alpha,beta,u_ext,delta_1,delta_2\n1,0.1,0.1,1,1\n1,0.1,50,1,1\n")
    settings = [f"training.file={tmp_path / 'seen.csv'}", "parameters.u_ext=[0, 50]"]
    osmoscale.train(toml(tmp_path, TINY), tmp_path / "run", client, overrides=settings)
    flags = ["--table", tmp_path / "unseen.csv", "--scheduler", client.scheduler.address]
    _, out, _ = cli("validate", tmp_path / "run", *flags)
    write_report(tmp_path / "run")
    for text in (out, (tmp_path / "run" / "report.html").read_text()):
        assert "1 full-order solve(s) failed and were left out" in " ".join(text.split())

    with np.load(tmp_path / "run" / "validation.npz") as archive:
        released = {name: array for name, array in archive.items() if name != "failed"}
    np.savez(tmp_path / "run" / "validation.npz", **released)
    assert "1 full-order solve(s) failed and were left out" in write_report(tmp_path / "run").read_text()


def test_a_probe_that_fails_is_named(session):
    with np.errstate(all="ignore"):
        estimated = estimate(session, None, ["mesh.nodes=60", "time.steps=8", "parameters.u_ext=[0, 50]"])
    assert (estimated["time"], estimated["mesh"]) == (None, None)
    assert re.search("u_ext=50.*tangled", estimated["reasons"]["time"])
    json.dumps(estimated, allow_nan=False)


def test_without_a_mesher_the_mesh_s_error_waits_for_the_next_run(session, monkeypatch):
    config = read_config(ROOT / "workflows" / "real_cell.toml", ["mesh.nodes=40", "time.steps=4", *CELL, "time.end=9"])
    problem = problem_of(config, None)[0]
    with monkeypatch.context() as patch:
        patch.setattr("osmoscale.model.geometry.meshing.find_spec", lambda name: None)
        assert "needs a mesher" in estimate_solver_error(session, problem, config.mesh)["reasons"]["mesh"]
    assert estimate_solver_error(session, problem, config.mesh)["mesh"]["volume"] > 0


def solver_error(steps=1e-3, mesh=1e-3):
    """Return a made-up estimate with those errors in the variance. With `mesh=None`, that part is not known."""
    in_time = {"volume": 1e-4, "variance": steps}
    if mesh is None:
        return {"time": in_time, "mesh": None, "reasons": {"mesh": "of this test"}}
    return {"time": in_time, "mesh": {"volume": 1e-4, "variance": mesh}, "reasons": {}}


def test_the_verdict_judges_the_total_and_says_what_to_change(campaign):
    rom = storage.load(campaign)
    results = summary(campaign)
    good = results["validation"] | {"count": 20, "volume": 1e-4, "variance": 0.01, "surface": None}

    def given(discretization, **time):
        configuration = rom.info["configuration"] | {"time": rom.info["configuration"]["time"] | time}
        return replace(rom, info=rom.info | {"discretization": discretization, "configuration": configuration})

    fine = given(solver_error())
    stiff = replace(fine, problem=replace(rom.problem, grid=TimeGrid(1000.0, 20)))
    # The words of each verdict, from a model, its validation, and the number of solves that failed.
    cases = {
        "can be trusted to about 0.03 % in the volume and 1.2 % in the variance, at the param.*The reduction": (
            fine,
            good,
            0,
        ),
        "can be trusted .* 3.2 % in the variance, at the ends": (
            fine,
            good | {"surface": good | {"variance": 0.03}},
            0,
        ),
        "can be trusted .* The mesh dominates: .*mesh.nodes": (given(solver_error(mesh=0.05)), good, 0),
        "Do not trust the variance .* 11 % .*steps dominate: .*time.scheme": (given(solver_error(0.06, 0.04)), good, 0),
        "Do not trust .*: to do better, raise time.steps": (
            given(solver_error(0.2), scheme="bdf2", grading=3),
            good,
            0,
        ),
        "Do not trust .*better, set time.grading": (given(solver_error(0.2), scheme="bdf2"), good, 0),
        "Do not trust .* parts that are known.*steps dominate": (given(solver_error(0.2)), None, 0),
        "Do not trust .*lower reduction.pod_tolerance": (fine, good | {"surface": good | {"variance": 0.2}}, 0),
        "not known. The parts that are add up to 0.02 %": (given(solver_error(mesh=None)), good, 0),
        "not known. The parts that are add up to 0.01 %": (given(None), good, 0),
        "is not known.$": (given(None), good | {"volume": None, "variance": None}, 0),
        "off by up to 20 %: train with more points": (fine, good | {"concentration": 0.2}, 0),
        "only well inside": (fine, good | {"surface": good | {"diverged": 1}}, 0),
        "away from the solves that failed": (fine, good, 1),
        "too long: raise time.steps": (stiff, good, 0),
        "run osmoscale validate": (fine, None, 0),
    }
    for words, (model, verdict, failures) in cases.items():
        (judgement,) = judge(model, results, verdict, failures).judgements
        assert re.search(words, judgement.sentence), judgement.sentence
        assert judgement.is_good == words.startswith("can")

    outside = judge(fine, results, good, 0, exceeded="alpha [0.1, 1.0]")
    assert not outside.judgements[0].is_good
    assert "left the range of alpha" in outside.concerns[0]

    with_emulator = results | {"emulator": {"validation": good | {"surface": good | {"variance": 0.15}}}}
    of_rom, of_emulator = judge(fine, with_emulator, good, 0).judgements
    assert of_rom.is_good
    assert of_emulator.sentence.startswith("Do not trust the variance of this emulator")


@pytest.mark.parametrize(
    ("setting", "is_noted"),
    [
        ("reduction.pod_tolerance=1e-3", False),
        ("reduction.pod_tolerance=1e-6", True),
        ("reduction.target_error=1e-3", True),
        ("online.error=1e-3", True),
        ("online.error=2e-2", False),
    ],
)
def test_a_reduction_far_finer_than_the_solver_gets_a_note(setting, is_noted):
    note = needless_accuracy(solver_error(steps=0.1), read_config(None, [setting]).as_used())
    assert bool(note) == is_noted
    if note:
        assert re.search(f"^{setting.partition('=')[0]} .*from the steps.*bdf2", note)
