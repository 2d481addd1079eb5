"""Campaign files, their overrides and flags, and the sampling of the box."""

import numpy as np
import pytest
from scipy.stats import qmc
from support import ROOT, toml

from osmoscale import InputError, OsmoscaleWarning
from osmoscale.engine import sample
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config

CLEAN = '# Größe\n[mesh]\nnodes = 100\n[parameters]\nalpha = [0.2, 0.9]\n[training]\nsampling = "sobol"\n'


def test_the_paper_file_holds_the_defaults():
    assert read_config(ROOT / "workflows" / "paper.toml").as_used() == read_config(None).as_used()


@pytest.mark.parametrize("path", sorted((ROOT / "workflows").glob("*.toml")), ids=lambda path: path.name)
def test_shipped_campaigns_lie_in_their_boxes(path):
    campaign = Campaign.from_config(read_config(path))
    assert len(campaign.table)
    assert not campaign.problem.space.outside(campaign.table).any()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace(" ", "\xa0").replace('"sobol"', "“sobol”").encode(),
        CLEAN.replace("\n", " \t\n\n  ").replace("100", "1e2").encode(),
    ],
)
def test_campaign_files_as_people_save_them(content, tmp_path):
    (tmp_path / "saved.toml").write_bytes(content)
    assert read_config(tmp_path / "saved.toml") == read_config(toml(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[mesh]\nnodse = 5", ["nodse", "'nodes'"]),
        ("[trainig]\npoints = 5", ["trainig", "'training'"]),
        ("steps = 5", ["steps", "[time]"]),
        ("[parameters]\nalpah = 1", ["alpah", "'alpha'"]),
        ("[parameters]\nalpha = [1, 0.1]", ["parameters.alpha", "low < high"]),
        ("[parameters]\nalpha = [0,1, 1,5]", ["parameters.alpha", "decimal points"]),
        ("[parameters]\nalpha = 0,5", ["line 2", "decimal point"]),
        ("[parameters]\nalpha = nan", ["parameters.alpha"]),
        ("[parameters]\nbeta = -1", ["parameters.beta", "negative"]),
        ("[parameters]\ndelta_3 = 1", ["delta_3", "[shapes]"]),
        ("[time]\nsteps = 5\n\u1680\n", ["line 3"]),
        ("[time]\nsteps = true", ["time.steps"]),
        ("[time]\nsteps = 2.5", ["time.steps"]),
        ("[time]\nsteps = 1000000000", ["time.steps", "limit"]),
        ("[mesh]\nnodes = 1000000000", ["mesh.nodes", "limit"]),
        ("[mesh]\ndegree = 3", ["mesh.degree"]),
        ('[mesh]\nfile = "no.msh"', ["no.msh", "does not exist"]),
        ('[mesh]\nfile = "a.msh"\nnodes = 9', ["mesh.file", "mesh.nodes"]),
        ('[mesh]\nfile = "C:\\Users\\a.msh"', ["line 2", "single quotes"]),
        ("[training]\npoints = 1000", ["training.points", "100,000"]),
        ('[training]\nsampling = "sobel"', ["training.sampling", "'sobol'"]),
        ('[training]\nsampling = "lhs"\ncount = 5', ["training.count", "corners"]),
        ("[training]\ncount = 50", ["count", "grid"]),
        ("[reduction]\npod_tolerance = 0", ["reduction.pod_tolerance"]),
        ("[reduction]\npod_tolerance = 1e-3\ntarget_error = 1e-3", ["target_error", "pod_tolerance"]),
        ('[shapes]\nalpha = "x"', ["alpha", "cannot name"]),
        ('[shapes]\nd = "log(x)"', ["shapes.d", "not finite"]),
        ('[shapes]\nd = "open(x)"', ["shapes.d", "open"]),
    ],
)
def test_bad_input_stops_before_any_work(text, words, tmp_path, cli):
    status, out, err = cli("train", toml(tmp_path, text), "--out", tmp_path / "run")
    assert (status, out) == (2, "")
    assert all(word in err for word in words), err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (["--set", "training.pionts=2"], "'points'"),
        (["--set", "points"], "section.key=value"),
        (["--wrokers", "2"], "'--workers'"),
        (["--workers", "0"], "--workers"),
        (["--workers", "2", "--mpi"], "one of"),
        (["missing.toml"], "missing.toml"),
        (["--cluster", "missing.toml"], "missing.toml"),
    ],
)
def test_bad_arguments_stop_before_any_work(arguments, word, tmp_path, cli):
    status, _, err = cli("train", "--out", tmp_path / "run", *arguments)
    assert status == 2
    assert word in err
    assert not (tmp_path / "run").exists()


def test_overrides_displace_the_keys_that_they_replace():
    overrides = ["reduction.target_error=2e-3", "training.sampling=lhs", "training.count=20", "shapes.d=x*y"]
    used = read_config(ROOT / "workflows" / "paper.toml", overrides).as_used()
    assert used["reduction"] == {"target_error": 2e-3}
    assert used["training"]["count"] == 20
    assert list(used["shapes"]) == ["delta_1", "delta_2", "d"]


def test_a_much_looser_interpolation_warns():
    with pytest.warns(OsmoscaleWarning, match="looser"):
        Campaign.from_config(read_config(None, ["reduction.pod_tolerance=1e-6"]))


def test_sampling():
    box = [[0.1, 1.0], [-2.0, 0.0]]
    np.testing.assert_allclose(sample(box, "grid", 3)[:4], [[0.1, -2], [0.1, -1], [0.1, 0], [0.55, -2]])
    for method in ("sobol", "random"):
        longer = sample(box, method, 50, seed=3)
        np.testing.assert_array_equal(longer[:4], sample(box, "grid", 2))
        np.testing.assert_array_equal(longer[:9], sample(box, method, 9, seed=3))
        assert not np.array_equal(longer, sample(box, method, 50, seed=4))
    unit = {method: sample([[0, 1]] * 2, method, 64, corners=False) for method in ("lhs", "sobol", "random")}
    np.testing.assert_array_equal(np.sort((unit["lhs"] * 64).astype(int), axis=0).T, [range(64)] * 2)
    assert qmc.discrepancy(unit["sobol"]) < qmc.discrepancy(unit["random"]) / 5


@pytest.mark.parametrize("limit", [40, 60, 61, 100])
def test_degree_two_over_the_limit_of_nodes_is_refused_and_never_left_at_degree_one(limit, monkeypatch):
    config = read_config({"mesh": {"nodes": 61, "degree": 2}})
    monkeypatch.setattr("osmoscale.training.cell.MAX_NODES", limit)
    with pytest.raises(InputError, match="over the limit"):
        Campaign.from_config(config)


def test_the_seed_is_recorded_wherever_it_is_used():
    grid = {"training": {"points": 2, "seed": 5}}
    assert read_config(grid | {"reduction": {"target_error": 1e-2}}).as_used()["training"]["seed"] == 5
    assert "seed" not in read_config({"training": {"points": 2}}).as_used()["training"]
