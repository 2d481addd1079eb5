"""Training and validation, with the report that closes each."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.host.extras import needs
from osmoscale.online import storage
from osmoscale.online.rom import ReducedModel, behind

FilePath = str | os.PathLike[str]


def train(
    campaign: FilePath | None = None,
    out: FilePath | None = None,
    client: Any = None,
    *,
    overrides: Sequence[str] = (),
    skip_failed: bool = False,
    store: FilePath | None = None,
) -> ReducedModel:
    """Train a campaign file (default: the paper's case) into the folder `out`, or go on with it there.

    `client` is a `dask.distributed.Client`, an `osmoscale.engine.Cluster`, or None for local workers.
    `overrides` are the command's --set values, such as "training.points=5".
    `store` is another folder or s3://bucket/prefix for the snapshots and checkpoints; `out` remembers it.
    """
    if out is None:
        raise InputError('train needs a campaign folder, as in out="runs/a".')
    with needs("train"):
        from osmoscale.training import pipeline
        from osmoscale.training.campaign import Campaign
        from osmoscale.training.config import read_config
        from osmoscale.training.summary import read_summary, shortfall

    concrete = Campaign.from_config(read_config(Path(campaign) if campaign else None, overrides), Path(out))
    with pipeline.session_for(concrete, Path(out), client, store) as session:
        rom = pipeline.train(session, concrete, skip_failed=skip_failed)
        _report(session)
        if missed := shortfall(read_summary(session.folder)):
            raise OsmoscaleError(f"{missed} The best ROM is kept in {Path(out) / 'rom.npz'}.")
    return ReducedModel(rom)


def validate(
    folder: FilePath,
    client: Any = None,
    *,
    count: int = 100,
    seed: int = 0,
    table: FilePath | None = None,
    rom: ReducedModel | None = None,
    conservative: bool = True,
    store: FilePath | None = None,
) -> dict[str, Any]:
    """The largest errors at `count` random unseen parameters and on the box's surface, or at those in the CSV `table`.

    The full-order trajectories are kept in the campaign's store, and its summary and report are
    updated. With another `rom` (a truncated one or an emulator) or `conservative=False` they are left alone.
    `store` is needed only if the store has moved.
    """
    with needs("train"):
        from osmoscale.engine import Session
        from osmoscale.engine.storage.location import locate
        from osmoscale.training import pipeline
        from osmoscale.training.checks import check_worker
        from osmoscale.training.osmosis import OsmosisModel
        from osmoscale.training.validation.results import warn_of_doubts
        from osmoscale.training.validation.unseen import Unseen, measure

    locate(Path(folder), store)
    tested = behind(rom) if rom else storage.load_stepping(Path(folder) / "rom.npz")
    parameters = pipeline.unseen_parameters(tested, count, seed, Path(table) if table else None)
    with Session(folder, client, check=check_worker, store=store) as session:
        references = Unseen(session, OsmosisModel(tested.problem)).references(*parameters)
        if rom or not conservative:
            verdict = measure(session, tested, references, conservative=conservative).verdict()
            warn_of_doubts(tested, verdict)
            return verdict
        # Loaded again, now that no other driver can replace it.
        verdict = pipeline.validate_further(session, storage.load_stepping(Path(folder)), references)
        _report(session)
    return verdict


def _report(session: Any) -> None:
    from osmoscale.report.page import write_report

    with session.stage("report"):
        write_report(session.folder)
