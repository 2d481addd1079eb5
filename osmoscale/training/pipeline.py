"""The two things that run on a cluster: training a campaign, and validating its ROM further."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import Location, SnapshotGenerator, locate, require_space
from osmoscale.engine.storage import checkpoints
from osmoscale.errors import InputError
from osmoscale.host import incidents
from osmoscale.model.tables import read_table
from osmoscale.online import storage
from osmoscale.online.reduced import Rom
from osmoscale.online.storage import Model
from osmoscale.training.adaptive.rounds import Outcome, train_to_target
from osmoscale.training.campaign import Campaign, distinct
from osmoscale.training.config import Config
from osmoscale.training.discretization.estimate import estimate_solver_error
from osmoscale.training.discretization.whole_error import needless_accuracy, unknowns
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.probing.check import CHECKPOINT, advice_on, check_corners
from osmoscale.training.probing.initial_meshes import check_initial_meshes
from osmoscale.training.probing.prober import Prober
from osmoscale.training.products import accelerate, file_name, validated
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.summary import read_summary, summarise, write_summary
from osmoscale.training.validation.points import parameters_on_faces, random_parameters
from osmoscale.training.validation.results import Validation, record_in, save_validation, warn_of_doubts
from osmoscale.training.validation.unseen import References, Unseen, measure
from osmoscale.training.workers import Workers


@contextmanager
def session_for(
    config: Config, folder: Path, cluster: Any, store: Location, *, skip_failed: bool, timeout: float | None
) -> Iterator[tuple[engine.Session, Campaign]]:
    """Refuses, before any job is submitted, a campaign that belongs elsewhere, cannot fit, or would fail."""
    with Workers(folder, cluster, store) as workers:
        prober = Prober(workers.for_probes, timeout)
        campaign = Campaign.from_config(config, folder, prober)
        objects = locate(folder, store)
        read_summary(folder)
        require_space(objects, campaign.footprint(objects).bytes)
        verdict = None if campaign.problem.is_round else check_corners(prober, campaign, objects, only_warn=skip_failed)
        session = workers.session()
        if verdict:
            checkpoints.save(session.objects, CHECKPOINT, verdict)
        yield session, campaign


def train(session: engine.Session, campaign: Campaign, *, skip_failed: bool, timeout: float | None = None) -> Rom:
    config, problem, model = campaign.config, campaign.problem, OsmosisModel(campaign.problem)
    if campaign.meshed:
        campaign.meshed.save(session.folder)
    check_initial_meshes(session, model, only_warn=skip_failed)
    discretization = estimate_solver_error(session, problem, campaign.settled.mesh, timeout)
    for line in filter(None, [*unknowns(discretization), needless_accuracy(discretization, config.as_used())]):
        session.say(f"Note: {line}")

    advise = partial(advice_on, Prober(lambda _: session, timeout), campaign)
    generator = SnapshotGenerator(session, model, precision=config.snapshots.precision, timeout=timeout, advise=advise)
    unseen = Unseen(session, model, generator, timeout)
    if config.reduction.target_error:
        outcome = train_to_target(session, campaign, generator, unseen, skip_failed=skip_failed)
    else:
        outcome = _train_as_given(session, campaign, generator, skip_failed)
    outcome.rom.info["discretization"] = discretization
    smoothing = {"smoothing": campaign.smoothing} if campaign.smoothing else {}
    outcome.rom.info.update(smoothing)

    error = config.online.error
    if not error and outcome.account and outcome.account["reached"]:
        error = [outcome.account["target_error"]] * 2
    products = accelerate(session, outcome.rom, outcome.snapshots, error, config.online)
    if len(outcome.unseen):
        faces = parameters_on_faces(problem.space, len(outcome.unseen), config.validation.seed)
        products = validated(session, products, unseen.references(outcome.unseen, faces))

    entries = products.accounts() | smoothing | ({"adaptive": outcome.account} if outcome.account else {})
    write_summary(session.folder, summarise(session, products.rom, outcome.snapshots, **entries))
    return products.rom


def _train_as_given(
    session: engine.Session, campaign: Campaign, generator: SnapshotGenerator, skip_failed: bool
) -> Outcome:
    config, snapshots = campaign.config, generator.fill(campaign.table, skip_failed=skip_failed)
    rom = reduce(session, campaign, snapshots, config.reduction.pod_tolerance, config.reduction.ei_tolerance)
    unseen = campaign.table[:0]
    if campaign.validation_count:
        unseen = random_parameters(campaign.problem.space, campaign.validation_count, config.validation.seed)
    return Outcome(rom, snapshots, unseen, None)


def unseen_parameters(model: Model, count: int, seed: int, table: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Those inside the box and those on its surface; or a user's table alone."""
    space = model.problem.space
    if not space.names:
        raise InputError("All parameters of this ROM are fixed, so none is unseen. Train with a range.")
    if not all(isinstance(number, int | np.integer) and number >= 0 for number in (count, seed)):
        raise InputError(f"count and seed must be whole numbers and not negative, but are {count!r} and {seed!r}.")
    if isinstance(table, str | os.PathLike):
        return model.checked(distinct(read_table(Path(table), space), table)), None
    if table is not None:
        return distinct(model.checked(table), "The table"), None
    return random_parameters(space, count, seed), parameters_on_faces(space, count, seed)


def validate_further(session: engine.Session, rom: Rom, references: References) -> dict[str, Any]:
    """Validate the folder's own models, and put the results in the folder."""
    folder, summary = session.folder, read_summary(session.folder)

    def verdict_on(model: Model, validation: Validation) -> dict[str, Any]:
        if not model.info["validation"] or (model is rom and not rom.info["calibration"]):
            record_in(model, validation)
            storage.save(model, folder / file_name(model))
        verdict = validation.verdict()
        warn_of_doubts(model, verdict)
        return verdict

    validation = measure(session, rom, references)
    save_validation(folder, rom, validation)
    verdict = verdict_on(rom, validation)
    if summary.get("emulator") and not rom.problem.space.exceeded(references.inside.parameters):
        emulator = storage.saved(folder / "emulator.npz", summary["emulator"]["inputs"])
        if emulator:
            summary["emulator"]["validation"] = verdict_on(emulator, measure(session, emulator, references))
    if summary:
        summary |= incidents.joined(summary, session.journal.incidents)
        write_summary(folder, {**summary, "validation": verdict, "seconds": summary["seconds"] | session.seconds})
    return verdict
