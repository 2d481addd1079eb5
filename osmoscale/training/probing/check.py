"""Before a campaign: whether its mesh lasts at the hardest corners of the box."""

import warnings
from typing import Any

import numpy as np

from osmoscale.engine.internal import Store
from osmoscale.engine.storage import checkpoints
from osmoscale.errors import FormatError, OsmoscaleWarning, SolveError
from osmoscale.host.progress import say
from osmoscale.training.campaign import Campaign
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.probing.corners import hardest_corners
from osmoscale.training.probing.diagnosis import diagnose
from osmoscale.training.probing.initial_meshes import check_initial_meshes
from osmoscale.training.probing.prober import Probe, Prober, describe

VERSION = 1  # of the checkpoint
CHECKPOINT = "checkpoints/probing/corners.json"
ANEW = " Other settings need a new folder."
SKIP = " To train on the rest of the box instead, add --skip-failed."
MOST_DIAGNOSED = 3  # of the rows that have failed in training


def check_corners(
    prober: Prober, campaign: Campaign, objects: checkpoints.Objects | None, *, only_warn: bool
) -> dict[str, Any] | None:
    """Raises `SolveError` if a training solve would fail, and warns if only a corner does. Returns a new checkpoint."""
    problem = campaign.problem
    key = checkpoints.digest(VERSION, list(OsmosisModel(problem).settings.items()), problem.space.box, campaign.table)
    saved = checkpoints.find(objects, CHECKPOINT) if objects else {}
    is_saved = saved.get("key") == key
    verdict = saved if is_saved else {"key": key} | _verdict(prober, campaign, only_warn)

    if message := verdict["message"]:
        if objects and _has_snapshots(objects):
            message += ANEW
        if verdict["stops_training"] and not only_warn:
            raise SolveError(message + (SKIP if verdict["some_finish"] else ""))
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
    return None if is_saved else verdict


def advice_on(prober: Prober, campaign: Campaign, failed: np.ndarray) -> str:
    """For rows that have failed in training."""
    say("Some solves failed. Probing what helps.")
    rows = np.vstack([failed[:MOST_DIAGNOSED], hardest_corners(campaign.problem)])
    return diagnose(prober, campaign.settled, campaign.problem, rows) + ANEW


def _has_snapshots(objects: checkpoints.Objects) -> bool:
    try:
        Store.open(objects, "snapshots")
    except FormatError:
        return False
    return True


def _verdict(prober: Prober, campaign: Campaign, only_warn: bool) -> dict[str, Any]:
    problem, corners = campaign.problem, hardest_corners(campaign.problem)
    failed = _failed(prober, campaign, corners)
    if not failed:
        return {"message": None}
    if not only_warn and any(probe.failure and probe.failure.step == 0 for probe in failed):
        check_initial_meshes(prober.session_for(problem), OsmosisModel(problem), only_warn=False)

    trained = _failed(prober, campaign, _nearest_rows(campaign, np.array([probe.parameters for probe in failed])))
    first = min(trained or failed, key=lambda probe: probe.reached)
    assert first.failure
    say("A probe failed. Probing what helps.")
    rows = np.vstack([[probe.parameters for probe in [first, *trained]], corners])
    message = (
        f"A probe at {describe(problem, first.parameters)} failed after t = {first.reached:.3g}: "
        f"{first.failure.cause}. {diagnose(prober, campaign.settled, problem, rows)}"
    )
    nearest = _nearest_rows(campaign, corners)
    some_finish = len(_failed(prober, campaign, nearest)) < len(np.unique(nearest, axis=0))
    return {"message": message, "stops_training": bool(trained), "some_finish": some_finish}


def _failed(prober: Prober, campaign: Campaign, table: np.ndarray) -> list[Probe]:
    """A probe that is cut short is left to the training, which blames the row or the worker."""
    probes = prober.probes(campaign.problem, list(dict.fromkeys(map(tuple, table.tolist()))))
    return [probe for probe in probes if probe.failure and not probe.is_cut_short]


def _nearest_rows(campaign: Campaign, table: np.ndarray) -> np.ndarray:
    """For each row of `table`, the nearest that is trained on."""
    widths = np.ptp(campaign.problem.space.box, axis=1)
    distances = [np.linalg.norm((campaign.table - row) / widths, axis=1) for row in table]
    return campaign.table[np.argmin(distances, axis=1)]
