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
from osmoscale.training.probing.prober import Probe, Prober, describe, rows_of

VERSION = 1  # of the checkpoint
CORNERS_CHECKPOINT = "checkpoints/probing/corners.json"
ANEW = " Other settings need a new folder."
SKIP = " To train on the rest of the box instead, add --skip-failed."
MAX_DIAGNOSED = 3  # of the rows that have failed in training


def check_corners(
    prober: Prober, campaign: Campaign, objects: checkpoints.Objects | None, *, only_warn: bool
) -> dict[str, Any] | None:
    """Probe the hardest corners of the box, unless `objects` hold the verdict on them; and warn if one fails.

    Returns:
        A new verdict, for the caller to save as `CORNERS_CHECKPOINT`; or None if the saved one holds.

    Raises:
        SolveError: If a training solve would fail too, unless `only_warn`.
    """
    problem = campaign.problem
    settings = OsmosisModel(problem).settings
    key = checkpoints.digest(VERSION, list(settings.items()), problem.space.box, campaign.table)
    saved = checkpoints.find(objects, CORNERS_CHECKPOINT) if objects else {}
    is_saved = saved.get("key") == key
    verdict = saved if is_saved else {"key": key} | _probe_corners(prober, campaign, only_warn=only_warn)

    if message := verdict["message"]:
        if objects and _has_snapshot_store(objects):
            message += ANEW
        if verdict["stops_training"] and not only_warn:
            raise SolveError(message + (SKIP if verdict["some_finish"] else ""))
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
    return None if is_saved else verdict


def advice_on(prober: Prober, campaign: Campaign, failed: np.ndarray) -> str:
    """Return advice on the parameters whose solves have `failed` in training, (rows, varying).

    The advice must hold at the hardest corners of the box too.
    """
    say("Some solves failed. Probing what helps.")
    rows = np.vstack([failed[:MAX_DIAGNOSED], hardest_corners(campaign.problem)])
    return diagnose(prober, campaign.resolved_config, campaign.problem, rows) + ANEW


def _has_snapshot_store(objects: checkpoints.Objects) -> bool:
    """Tell whether training has begun its store, which ties the folder to its settings."""
    try:
        Store.open(objects, "snapshots")
    except FormatError:
        return False
    return True


def _probe_corners(prober: Prober, campaign: Campaign, *, only_warn: bool) -> dict[str, Any]:
    """Return the verdict on the hardest corners, whose "message" is None if none of them fails.

    Otherwise "stops_training" says whether a training row nearest to a failed corner fails too, and "some_finish"
    whether one nearest to any of the corners does not.
    """
    problem = campaign.problem
    corners = hardest_corners(problem)
    failed_corners = _failed_probes(prober, campaign, corners)
    if not failed_corners:
        return {"message": None}

    # If an initial shape is to blame, this check names it.
    if not only_warn and any(probe.failure and probe.failure.step == 0 for probe in failed_corners):
        check_initial_meshes(prober.session_for(problem), OsmosisModel(problem), only_warn=False)

    near_failures = _nearest_training_rows(campaign, np.array([probe.parameters for probe in failed_corners]))
    failed_in_training = _failed_probes(prober, campaign, near_failures)
    earliest = min(failed_in_training or failed_corners, key=lambda probe: probe.reached)
    assert earliest.failure

    say("A probe failed. Probing what helps.")
    failed_rows = [probe.parameters for probe in [earliest, *failed_in_training]]
    advice = diagnose(prober, campaign.resolved_config, problem, np.vstack([failed_rows, corners]))
    message = (
        f"A probe at {describe(problem, earliest.parameters)} failed after t = {earliest.reached:.3g}: "
        f"{earliest.failure.cause}. {advice}"
    )

    near_corners = _nearest_training_rows(campaign, corners)
    some_finish = len(_failed_probes(prober, campaign, near_corners)) < len(np.unique(near_corners, axis=0))
    return {"message": message, "stops_training": bool(failed_in_training), "some_finish": some_finish}


def _failed_probes(prober: Prober, campaign: Campaign, table: np.ndarray) -> list[Probe]:
    """Probe each distinct row of `table`, and return the probes in which the solver failed.

    One that is cut short is left to the training, which blames the row or the worker.
    """
    distinct_rows = list(dict.fromkeys(rows_of(table)))
    probes = prober.probes(campaign.problem, distinct_rows)
    return [probe for probe in probes if probe.failure and not probe.is_cut_short]


def _nearest_training_rows(campaign: Campaign, table: np.ndarray) -> np.ndarray:
    """Return for each row of `table` the nearest that is trained on, with distances in units of the box's sides."""
    widths = np.ptp(campaign.problem.space.box, axis=1)
    distances = [np.linalg.norm((campaign.table - row) / widths, axis=1) for row in table]
    return campaign.table[np.argmin(distances, axis=1)]
