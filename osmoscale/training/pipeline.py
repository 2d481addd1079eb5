"""The two things that run on a cluster: training a campaign, and validating its ROM further."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.snapshots import Ledger, require_space
from osmoscale.engine.storage.location import Location, locate
from osmoscale.errors import InputError
from osmoscale.model.tables import read_table
from osmoscale.online.reduced import Rom
from osmoscale.training.adaptive.rounds import train_to_target
from osmoscale.training.campaign import Campaign, distinct
from osmoscale.training.checks import check_worker
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.summary import read_summary, summarise, write_summary
from osmoscale.training.tangling import check_initial_meshes
from osmoscale.training.validation import unseen as validation


@contextmanager
def session_for(campaign: Campaign, folder: Path, cluster: Any, store: Location) -> Iterator[engine.Session]:
    """Refuses, before touching the folder, a campaign that does not belong there or cannot fit."""
    objects = locate(folder, store)
    read_summary(folder)
    require_space(objects, campaign.footprint(objects).bytes)
    with engine.Session(folder, cluster, check=check_worker, store=store) as session:
        yield session


def train(session: engine.Session, campaign: Campaign, *, skip_failed: bool) -> Rom:
    config, folder, model = campaign.config, session.folder, OsmosisModel(campaign.problem)
    check_initial_meshes(session, model, only_warn=skip_failed)
    if config.reduction.target_error:
        outcome = train_to_target(session, campaign, skip_failed=skip_failed)
        rom, comparison, counts, more = outcome.rom, outcome.comparison, outcome.counts, {"adaptive": outcome.account}
    else:
        ledger = Ledger(session, model)
        snapshots = ledger.fill(campaign.table, skip_failed=skip_failed)
        counts = {"solved": snapshots.solved, "reused": snapshots.reused, "failed": len(snapshots.failures)}
        rom = reduce(session, campaign, snapshots, config.reduction.pod_tolerance, config.reduction.ei_tolerance)
        comparison, more = None, {}
        if campaign.validation_count:
            rom.save(folder / "rom.npz")  # usable even if the validation is cut short
            unseen = validation.random_parameters(
                campaign.problem.space, config.validation.count, config.validation.seed
            )
            comparison = validation.Unseen(session, model, ledger).measure(rom, unseen)
    if comparison:
        validation.record_in(rom, comparison)
        validation.save_comparison(folder, rom, comparison)
    rom.save(folder / "rom.npz")
    write_summary(folder, summarise(session, rom, {"total": sum(counts.values()), **counts}, **more))
    return rom


def unseen_parameters(rom: Rom, count: int, seed: int, table: Path | None) -> np.ndarray:
    space = rom.problem.space
    if not space.names:
        raise InputError("All parameters of this ROM are fixed, so none is unseen. Train with a range.")
    if seed < 0:
        raise InputError(f"The seed must not be negative, but is {seed}.")
    if table:
        return space.checked(distinct(read_table(table, space), table))
    return validation.random_parameters(space, count, seed)


def validate_further(session: engine.Session, rom: Rom, table: np.ndarray) -> dict[str, Any]:
    """Validate the folder's own ROM, and put the result in the folder."""
    folder, comparison = session.folder, validation.measure(session, rom, table)
    validation.save_comparison(folder, rom, comparison)
    if not rom.info["calibration"]:
        validation.record_in(rom, comparison)
        rom.save(folder / "rom.npz")
    verdict = validation.verdict(comparison)
    if summary := read_summary(folder):
        write_summary(folder, {**summary, "validation": verdict, "seconds": summary["seconds"] | session.seconds})
    return verdict
