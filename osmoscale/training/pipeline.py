"""The offline phase of a campaign, stage by stage.

`session_for` refuses a campaign that cannot succeed, and starts the workers. `train` then goes through the stages:

1. Mesh: check that it is valid for the initial shapes of the box (`probing`).
2. Discretization: estimate the solver's own error (`discretization`).
3. Snapshots: solve at the training parameters (`osmosis`, through the engine).
4. Reduction: POD, empirical interpolation and Galerkin projection give the large ROM (`reduction`).
   For a `target_error`, stages 3 and 4 are repeated in rounds (`adaptive`).
5. Acceleration: shrink the large ROM to `online.error`, or else to a `target_error` that was reached; and fit an
   emulator if one is asked for (`products`, which uses `acceleration`).
6. Validation: compare the models with the solver at unseen parameters (`validation`).
7. Summary: write down what was done (`summary`).

The costly stages keep their results in the campaign's store or folder, so a run that is repeated goes on where it was.
`unseen_parameters` and `validate_further` serve a later validation, of a folder that is trained.
"""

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
from osmoscale.online.rom import Rom
from osmoscale.online.storage import Model
from osmoscale.training.adaptive.rounds import Outcome, train_to_target
from osmoscale.training.campaign import Campaign
from osmoscale.training.config import Config
from osmoscale.training.discretization.estimate import estimate_solver_error
from osmoscale.training.discretization.whole_error import needless_accuracy, notes_on_unknown_parts
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.probing.check import CORNERS_CHECKPOINT, advice_on, check_corners
from osmoscale.training.probing.initial_meshes import check_initial_meshes
from osmoscale.training.probing.prober import Prober
from osmoscale.training.products import Products, accelerate, file_name, validate_products
from osmoscale.training.reduction.assembly import reduce
from osmoscale.training.summary import read_summary, summarise, write_summary
from osmoscale.training.training_set import distinct
from osmoscale.training.validation.points import parameters_on_faces, random_parameters
from osmoscale.training.validation.results import Validation, record_validation, save_validation, warn_of_doubts
from osmoscale.training.validation.unseen import References, Unseen, measure
from osmoscale.training.workers import Workers


@contextmanager
def session_for(
    config: Config, folder: Path, cluster: Any, store: Location, *, skip_failed: bool, timeout: float | None
) -> Iterator[tuple[engine.Session, Campaign]]:
    """Yield the workers' session, and the campaign that `config` describes.

    A campaign that the folder does not belong to, that cannot fit the disk, or whose solves would fail is refused.
    Wherever possible, that happens before any job is submitted.
    """
    with Workers(folder, cluster, store) as workers:
        prober = Prober(workers.for_probes, timeout)
        campaign = Campaign.from_config(config, folder, prober)

        objects = locate(folder, store)
        read_summary(folder)  # refuses a folder from a newer release
        require_space(objects, campaign.footprint(objects).bytes)

        new_verdict = None
        if not campaign.problem.is_round:  # a disk or ball is probed only once a solve has failed
            new_verdict = check_corners(prober, campaign, objects, only_warn=skip_failed)

        session = workers.session()
        if new_verdict:
            checkpoints.save(session.objects, CORNERS_CHECKPOINT, new_verdict)
        yield session, campaign


def train(session: engine.Session, campaign: Campaign, *, skip_failed: bool, timeout: float | None = None) -> Rom:
    """Run the offline stages, leave the models and the summary in the session's folder, and return the ROM.

    With `skip_failed`, training goes on without the parameters at which the solver fails. `timeout` is the time limit
    of one solve, in seconds.
    """
    config = campaign.config
    model = OsmosisModel(campaign.problem)

    # 1. Mesh
    if campaign.meshed:
        campaign.meshed.save(session.folder)
    check_initial_meshes(session, model, only_warn=skip_failed)

    # 2. Discretization
    discretization = estimate_solver_error(session, campaign.problem, campaign.resolved_config.mesh, timeout)
    _say_notes_on(discretization, session, config)

    # 3. Snapshots, and 4. Reduction
    generator = _snapshot_generator(session, campaign, model, timeout)
    unseen = Unseen(session, model, generator, timeout)
    if config.reduction.target_error:
        outcome = train_to_target(session, campaign, generator, unseen, skip_failed=skip_failed)
    else:
        snapshots = generator.fill(campaign.table, skip_failed=skip_failed)
        large = reduce(session, campaign, snapshots, config.reduction.pod_tolerance, config.reduction.ei_tolerance)
        outcome = Outcome(large, snapshots, _validation_table(campaign), None)

    outcome.rom.info["discretization"] = discretization
    if campaign.smoothing:
        outcome.rom.info["smoothing"] = campaign.smoothing

    # 5. Acceleration
    products = accelerate(session, outcome.rom, outcome.snapshots, _allowed_error(config, outcome), config.online)

    # 6. Validation
    if len(outcome.unseen_parameters):
        on_faces = parameters_on_faces(campaign.problem.space, len(outcome.unseen_parameters), config.validation.seed)
        products = validate_products(session, products, unseen.references(outcome.unseen_parameters, on_faces))

    # 7. Summary
    write_summary(session.folder, _summary(session, campaign, outcome, products))
    return products.rom


def _say_notes_on(discretization: dict[str, Any], session: engine.Session, config: Config) -> None:
    """Tell the user what is unknown of the solver's error, and if the ROM is asked to be needlessly accurate."""
    notes = notes_on_unknown_parts(discretization)
    if note := needless_accuracy(discretization, config.as_used()):
        notes.append(note)
    for note in notes:
        session.say(f"Note: {note}")


def _snapshot_generator(
    session: engine.Session, campaign: Campaign, model: OsmosisModel, timeout: float | None
) -> SnapshotGenerator:
    """Return what fills the store of training trajectories. If solves fail, it probes for advice."""
    prober = Prober(lambda _: session, timeout)
    advise = partial(advice_on, prober, campaign)
    precision = campaign.config.snapshots.precision
    return SnapshotGenerator(session, model, precision=precision, timeout=timeout, advise=advise)


def _validation_table(campaign: Campaign) -> np.ndarray:
    """Return the random parameters inside the box at which to validate, (count, varying). The count may be zero."""
    if not campaign.validation_count:
        return campaign.table[:0]
    return random_parameters(campaign.problem.space, campaign.validation_count, campaign.config.validation.seed)


def _allowed_error(config: Config, outcome: Outcome) -> list[float] | None:
    """Return the errors in u and in the transformation to shrink the ROM to, or None if it is to stay large.

    Without an `online.error`, a `target_error` that was reached serves for both.
    """
    if config.online.error:
        return config.online.error
    if outcome.account and outcome.account["reached"]:
        return [outcome.account["target_error"]] * 2
    return None


def _summary(session: engine.Session, campaign: Campaign, outcome: Outcome, products: Products) -> dict[str, Any]:
    """Return the training's summary, with an entry for each optional step that it took."""
    entries = products.accounts()
    if campaign.smoothing:
        entries["smoothing"] = campaign.smoothing
    if outcome.account:
        entries["adaptive"] = outcome.account
    return summarise(session, products.rom, outcome.snapshots, **entries)


def unseen_parameters(model: Model, count: int, seed: int, table: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the parameters for a further validation: `count` random ones inside the box, and some on its faces.

    A user's `table`, or the path of one, takes the place of the first, and the second is then None. Both have the shape
    (rows, varying).
    """
    space = model.problem.space
    if not space.names:
        raise InputError("All parameters of this ROM are fixed, so none is unseen. Train with a range.")
    if not all(isinstance(number, int | np.integer) and number >= 0 for number in (count, seed)):
        raise InputError(f"count and seed must be whole numbers and not negative, but are {count!r} and {seed!r}.")

    if isinstance(table, str | os.PathLike):
        rows = read_table(Path(table), space)
        return model.checked(distinct(rows, table)), None
    if table is not None:
        return distinct(model.checked(table), "The table"), None
    return random_parameters(space, count, seed), parameters_on_faces(space, count, seed)


def validate_further(session: engine.Session, rom: Rom, references: References) -> dict[str, Any]:
    """Validate the folder's own ROM and emulator, put the results in the folder, and return the verdict on the ROM."""
    folder = session.folder
    summary = read_summary(folder)

    validation = measure(session, rom, references)
    save_validation(folder, rom, validation)
    if not rom.info["validation"] or not rom.info["calibration"]:
        _record_in_file(rom, validation, folder)
    verdict = _verdict_with_warnings(rom, validation)

    # An emulator holds only inside the box.
    if summary.get("emulator") and not rom.problem.space.exceeded(references.inside.parameters):
        emulator = storage.load_if_made_from(folder / "emulator.npz", summary["emulator"]["inputs"])
        if emulator:
            emulator_validation = measure(session, emulator, references)
            if not emulator.info["validation"]:
                _record_in_file(emulator, emulator_validation, folder)
            summary["emulator"]["validation"] = _verdict_with_warnings(emulator, emulator_validation)

    if summary:
        summary |= incidents.joined(summary, session.journal.incidents)
        summary["validation"] = verdict
        summary["seconds"] |= session.seconds
        write_summary(folder, summary)
    return verdict


def _record_in_file(model: Model, validation: Validation, folder: Path) -> None:
    """Note the measured errors in the model, and save it again."""
    record_validation(model, validation)
    storage.save(model, folder / file_name(model))


def _verdict_with_warnings(model: Model, validation: Validation) -> dict[str, Any]:
    """Return the validation's verdict, and warn of whatever in it the user must not overlook."""
    verdict = validation.verdict()
    warn_of_doubts(model, verdict)
    return verdict
