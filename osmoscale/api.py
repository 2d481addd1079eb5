"""Training and validation, with the report that closes each; and the full-order model."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from osmoscale.errors import InputError, OsmoscaleError
from osmoscale.host.cluster_options import checked_timeout
from osmoscale.host.extras import needs
from osmoscale.host.files import as_path
from osmoscale.host.progress import say
from osmoscale.host.runtime import is_first_rank
from osmoscale.online import storage
from osmoscale.online.public_model import PublicModel
from osmoscale.online.reduced import Rom
from osmoscale.online.rom import ReducedModel, unwrap_model
from osmoscale.online.solution import Solvable
from osmoscale.report.text import aligned, summary_lines

if TYPE_CHECKING:
    from osmoscale.training.full_order import FullOrder

FilePath = str | os.PathLike[str]
CampaignSource = FilePath | Mapping[str, Any] | None


class FullOrderModel(PublicModel):
    """The full-order solver in this process. Get one from `full_order_model`.

    It has the attributes of a `ReducedModel` that describe the problem. Its solutions hold their fields whole.
    """

    def __repr__(self) -> str:
        return f"<FullOrderModel of {self.parameter_ranges} on {len(self.points)} nodes>"

    def _failure(self, parameters: np.ndarray, when: str) -> str:
        cause = cast("FullOrder", self._model).causes.get(tuple(parameters), "the solver diverged")
        sentence = f"{cause[:1].upper()}{cause[1:].rstrip('.')}, {when}."
        return f"{sentence} Take milder values; osmoscale plan probes what else helps."


def full_order_model(source: CampaignSource | ReducedModel = None, *, overrides: Sequence[str] = ()) -> FullOrderModel:
    """The full-order model, which solves in this process and stores nothing. It needs DOLFINx.

    Args:
        source: A campaign as for `train`; or a ROM or emulator, for the very problem that it was trained on.
        overrides: As for `train`; only with a campaign.

    Raises:
        InputError: The campaign or its mesh is wrong.
    """
    return FullOrderModel(full_order_of(source, overrides))


def full_order_of(source: CampaignSource | ReducedModel, overrides: Sequence[str] = ()) -> Solvable:
    with needs("train"):
        from osmoscale.training.campaign import problem_of
        from osmoscale.training.config import read_config
        from osmoscale.training.full_order import FullOrder

    if not isinstance(source, ReducedModel):
        return FullOrder(problem_of(read_config(source, overrides), None)[0])
    if overrides:
        raise InputError("overrides change a campaign, not a ROM. Give the campaign's file instead.")
    return FullOrder(unwrap_model(source).problem)


def train(
    campaign: CampaignSource = None,
    out: FilePath | None = None,
    client: Any = None,
    *,
    overrides: Sequence[str] = (),
    skip_failed: bool = False,
    store: FilePath | None = None,
    solve_timeout: float | None = None,
) -> ReducedModel:
    """Train a campaign, or go on with it.

    Args:
        campaign: A campaign file, a dict of its tables, or None for the paper's case.
        out: The campaign folder, which gets `rom.npz` and the report.
        client: A `dask.distributed.Client`, an `osmoscale.engine.Cluster`, or None for local workers.
        overrides: The command's --set values, such as "training.points=5".
        skip_failed: Train on the rest if some full-order solves fail.
        store: Another folder or s3://bucket/prefix for the snapshots and checkpoints; `out` remembers it.
        solve_timeout: The seconds after which a full-order solve is ended, and counts as failed.

    Returns:
        The ROM.

    Raises:
        InputError: The campaign is wrong, or `out` belongs to another.
        SolveError: Full-order solves failed, or probes show that they would.
        OsmoscaleError: The work failed, or an error that was asked for was not reached. What is finished is kept.
    """
    if out is None:
        raise InputError('train needs a campaign folder, as in out="runs/a".')
    folder = as_path(out, "out")
    timeout = checked_timeout(solve_timeout, "solve_timeout")
    if is_first_rank():
        say(f"Training in {folder}")
    with needs("train"):
        from osmoscale.training import pipeline
        from osmoscale.training.config import read_config
        from osmoscale.training.summary import read_summary, shortfall

    config = read_config(campaign, overrides)
    opened = pipeline.session_for(config, folder, client, store, skip_failed=skip_failed, timeout=timeout)
    with opened as (session, concrete):
        rom = pipeline.train(session, concrete, skip_failed=skip_failed, timeout=timeout)
        _report(session)
        if missed := shortfall(read_summary(folder)):
            raise OsmoscaleError(f"{missed} The best ROM is kept in {folder / 'rom.npz'}.")
    trained = ReducedModel(rom)
    if "ipykernel" in sys.modules:  # a script has the result to go on, and the command prints its own
        print(aligned(closing_lines(folder, trained)))
    return trained


def closing_lines(folder: Path, rom: ReducedModel) -> dict[str, str]:
    """What a training ends with."""
    from osmoscale.report.whole_error import trust_lines
    from osmoscale.training.summary import read_summary

    return summary_lines(read_summary(folder), folder, trust_lines(folder), can_validate=bool(rom.parameter_names))


def validate(
    folder: FilePath,
    client: Any = None,
    *,
    count: int = 100,
    seed: int = 0,
    table: Any = None,
    rom: ReducedModel | None = None,
    conservative: bool = True,
    store: FilePath | None = None,
    solve_timeout: float | None = None,
) -> dict[str, Any]:
    """Measure a campaign's ROM and emulator against the full-order solver, and update its summary and report.

    Args:
        folder: The campaign folder. The full-order trajectories are kept in its store.
        client: As for `train`.
        count, seed: Of the random unseen parameters. A third as many are added on the surface of the box.
        table: Parameters to use instead: a CSV file, or a table as for `solve_many`.
        rom: Another model of this campaign, such as a truncated ROM. Summary and report are then left alone.
        conservative: False measures the ROM without its exact mass row, and leaves them alone too.
        store: Needed only if the store has moved.
        solve_timeout: As for `train`.

    Returns:
        The ROM's largest errors and its speed-up, as under "validation" in `summary.json`.

    Raises:
        InputError: There is no ROM, nothing varies, or the table is wrong.
    """
    folder = as_path(folder, "folder")
    timeout = checked_timeout(solve_timeout, "solve_timeout")
    if is_first_rank():
        say(f"Validating {folder}")
    with needs("train"):
        from osmoscale.engine import Session
        from osmoscale.engine.storage.location import locate
        from osmoscale.training import pipeline
        from osmoscale.training.checks import check_worker
        from osmoscale.training.osmosis import OsmosisModel
        from osmoscale.training.validation.results import warn_of_doubts
        from osmoscale.training.validation.unseen import Unseen, measure

    locate(folder, store)
    tested = unwrap_model(rom) if rom else storage.load_stepping(folder / "rom.npz")
    if isinstance(tested, Rom):
        tested = replace(tested, is_compiled=False)  # the workers need not have JAX
    parameters = pipeline.unseen_parameters(tested, count, seed, table)
    with Session(folder, client, check=check_worker, store=store) as session:
        references = Unseen(session, OsmosisModel(tested.problem), timeout=timeout).references(*parameters)
        if rom or not conservative:
            verdict = measure(session, tested, references, conservative=conservative).verdict()
            warn_of_doubts(tested, verdict)
            return verdict
        # Loaded again, now that no other driver can replace it.
        verdict = pipeline.validate_further(session, storage.load_stepping(folder), references)
        _report(session)
    return verdict


def _report(session: Any) -> None:
    from osmoscale.report.page import write_report

    with session.stage("report"):
        write_report(session.folder, session.objects)
