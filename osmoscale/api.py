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
from osmoscale.online.reduced_model import ReducedModel, unwrap_model
from osmoscale.online.rom import Rom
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
        """Return the message for a solve that failed at these `parameters`, with the solver's own cause."""
        cause = cast("FullOrder", self._model).causes.get(tuple(parameters), "the solver diverged")
        sentence = f"{cause[:1].upper()}{cause[1:].rstrip('.')}, {when}."
        return f"{sentence} Take milder values; osmoscale plan probes what else helps."


def full_order_model(source: CampaignSource | ReducedModel = None, *, overrides: Sequence[str] = ()) -> FullOrderModel:
    """Build the full-order model, which solves in this process and stores nothing. It needs DOLFINx.

    Args:
        source: A campaign as for `train`; or a ROM or emulator, for the very problem that it was trained on.
        overrides: As for `train`; only with a campaign.

    Returns:
        A model with the `solve` and `solve_many` of a `ReducedModel`.

    Raises:
        InputError: The campaign or its mesh is wrong.
    """
    return FullOrderModel(full_order_of(source, overrides))


def full_order_of(source: CampaignSource | ReducedModel, overrides: Sequence[str] = ()) -> Solvable:
    """Return the internal model that `full_order_model` wraps."""
    with needs("train"):
        from osmoscale.training.campaign import problem_of
        from osmoscale.training.config import read_config
        from osmoscale.training.full_order import FullOrder

    if not isinstance(source, ReducedModel):
        problem, _ = problem_of(read_config(source, overrides), None)
        return FullOrder(problem)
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
    training_session = pipeline.session_for(config, folder, client, store, skip_failed=skip_failed, timeout=timeout)
    with training_session as (session, checked_campaign):
        rom = pipeline.train(session, checked_campaign, skip_failed=skip_failed, timeout=timeout)
        _report(session)
        missed_target = shortfall(read_summary(folder))
        if missed_target:
            raise OsmoscaleError(f"{missed_target} The best ROM is kept in {folder / 'rom.npz'}.")

    trained = ReducedModel(rom)
    if "ipykernel" in sys.modules:  # a script has the result to go on, and the command prints its own
        print(aligned(closing_lines(folder, trained)))
    return trained


def closing_lines(folder: Path, rom: ReducedModel) -> dict[str, str]:
    """Return the texts that a training ends with, by their labels: its summary, and the verdict on its models."""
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
        count: The number of random unseen parameters. A third as many are added on the faces of the box.
        seed: The seed that they are drawn with.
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
        from osmoscale.training.osmosis import OsmosisModel
        from osmoscale.training.requirements import check_worker
        from osmoscale.training.validation.results import warn_of_doubts
        from osmoscale.training.validation.unseen import Unseen, measure

    locate(folder, store)  # to refuse a wrong store first
    tested = unwrap_model(rom) if rom else storage.load_rom_only(folder / "rom.npz")
    if isinstance(tested, Rom):
        tested = replace(tested, is_compiled=False)  # the workers need not have JAX
    inside, on_faces = pipeline.unseen_parameters(tested, count, seed, table)

    with Session(folder, client, check=check_worker, store=store) as session:
        unseen = Unseen(session, OsmosisModel(tested.problem), timeout=timeout)
        references = unseen.references(inside, on_faces)
        if rom or not conservative:  # the folder's summary and report speak of its own ROM alone
            verdict = measure(session, tested, references, conservative=conservative).verdict()
            warn_of_doubts(tested, verdict)
            return verdict

        # The ROM is loaded again, since no other driver can replace it during the session.
        verdict = pipeline.validate_further(session, storage.load_rom_only(folder), references)
        _report(session)
    return verdict


def _report(session: Any) -> None:
    """Write the campaign's `report.html`, as a stage of the session."""
    from osmoscale.report.page import write_report

    with session.stage("report"):
        write_report(session.folder, session.objects)
