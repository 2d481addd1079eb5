"""The driver's side of a check: the pass that measures interpolants on the snapshots.

The sites are cut into blocks that fit a worker's memory, and the snapshots into batches. Tiles and batches are the
same for any number of workers, and findings merge to the same result in any order.

A task needs the basis on its block, and the weights of its batch. If there is one block, all tasks share the basis;
if there are several, they share the weights. What they share is computed beforehand, and passed through the store.
"""

import uuid
from collections.abc import Mapping
from math import ceil

import numpy as np

from osmoscale.engine.ei import residuals
from osmoscale.engine.ei.basis import blocks_of
from osmoscale.engine.ei.findings import Finding, Trial
from osmoscale.engine.ei.functions import Source
from osmoscale.engine.ei.residuals import Block, CheckContext, Job
from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.session import Session

BATCH = 128  # snapshots; enough for efficient matrix products
BATCHES_PER_JOB = 8  # if there are several blocks, so that computing the basis on one pays off
SMALL_FAMILY = 4  # tiles, up to which a family is checked at all its sites, whatever the stride


def check(
    session: Session,
    source: Source,
    broadcast: Broadcast,
    trials: Mapping[str, Trial],
    snapshots: np.ndarray,
    stride: int,
    scratch: str,
    label: str,
) -> dict[str, Finding]:
    """Measure each trial on the ascending `snapshots`, at every `stride`th site of all but small families.

    `broadcast` holds the `source`, `scratch` is a prefix in the store, and `label` names the progress bar.
    """
    steps = source.selection.store.steps
    batches = _batches(snapshots, steps)
    longest_batch = max(len(batch) for batch in batches)
    blocks = _blocks(source, trials, stride, longest_batch, max_bytes=session.memory / 8)
    context = CheckContext(broadcast, trials, blocks, snapshots[0], f"{scratch}/{uuid.uuid4().hex}")

    if context.shares_bases:
        family_indices = list(blocks[0])
        list(session.map(residuals.share_bases, context, family_indices))
        batches_per_job = 1
    else:
        list(session.map(residuals.share_weights, context, batches, batch=len(batches)))
        batches_per_job = BATCHES_PER_JOB

    runs = [batches[start : start + batches_per_job] for start in range(0, len(batches), batches_per_job)]
    jobs = [Job(block, run) for block in range(len(blocks)) for run in runs]
    results = list(session.map_parts(residuals.measure, context, jobs, label))
    return {name: Finding.merged([result[name] for result in results if name in result], steps) for name in trials}


def _batches(snapshots: np.ndarray, steps: int) -> list[np.ndarray]:
    """Cut the snapshots into batches: of whole trajectories where those fit, so that each is read once."""
    trajectory_starts = 1 + np.flatnonzero(np.diff(snapshots // steps))
    batches: list[np.ndarray] = []
    for of_trajectory in np.split(snapshots, trajectory_starts):
        if batches and len(batches[-1]) + len(of_trajectory) <= BATCH:
            batches[-1] = np.append(batches[-1], of_trajectory)
        else:
            batches += np.array_split(of_trajectory, ceil(len(of_trajectory) / BATCH))
    return batches


def _blocks(source: Source, trials: Mapping[str, Trial], stride: int, batch_size: int, max_bytes: float) -> list[Block]:
    """Cut the sites of the trials' families into blocks. Families share one where they fit, and so share its reads."""
    blocks: list[Block] = []
    filled_bytes = 0
    for index, family_trials in source.by_family(trials).items():
        family = source.families[index]
        basis_entries = sum(family.widths[name] * trial.picks.size for name, trial in family_trials.items())
        site_bytes = 8 * (basis_entries + 2 * batch_size)  # the bases, and two values for each snapshot of a batch
        family_stride = stride if family.sites > SMALL_FAMILY * family.tile else 1

        for sites in blocks_of(family, site_bytes, max_bytes, family_stride):
            needed_bytes = site_bytes * len(sites)
            if not blocks or index in blocks[-1] or filled_bytes + needed_bytes > max_bytes:
                blocks.append({})
                filled_bytes = 0
            blocks[-1][index] = sites
            filled_bytes += needed_bytes
    return blocks
