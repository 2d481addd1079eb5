"""The samples that the faster models learn from: solves of the large ROM at fixed sequences of parameters.

They are solved in blocks, and each block is kept as a checkpoint. So the shrunk ROM, the emulator and later runs all
share them, and a task reads the blocks that it needs from the store.

A ROM is worst on the faces of the box, and larger errors are allowed there. A sample's *slack* is the factor by which
its error may exceed what is allowed inside.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import Broadcast, on_faces, stop_if_abandoned
from osmoscale.engine.storage import checkpoints
from osmoscale.engine.storage.checkpoints import Objects, digest, prune
from osmoscale.errors import DamageError
from osmoscale.model.problem import Problem
from osmoscale.online import storage
from osmoscale.online.rom import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.training.validation.points import new_rows

PREFIX = "checkpoints/online"
BLOCK = 32  # solves in a block
MAX_BLOCK_ENTRIES = 2**22  # numbers. A block that would hold more is halved
POINTS_ON_FACES = 48  # in one draw
MAX_CORNERS = 64  # a box with more corners has only those that are drawn among its samples
CROWDED = 4  # times the uniform density. Where the samples lie denser, they count as close to the faces
SLACK_ON_FACES = 3  # the error on the faces of the box may be so many times that inside
SEED = 2018


class Block(NamedTuple):
    """Some samples that are solved and stored together."""

    key: str  # of their checkpoint
    table: np.ndarray  # (n, varying parameters)
    slack: np.ndarray  # (n,)


@dataclass(frozen=True, eq=False)
class Source:
    """Gives a worker the large ROM and its samples. Both are read from the store, which spares the scheduler."""

    objects: Objects
    key: str  # of the large ROM's checkpoint
    problem: Problem

    @cached_property
    def rom(self) -> Rom:
        """The large ROM, with this campaign's problem: the stored one may have the same operators for another box."""
        return replace(_read_rom(self.objects, self.key), problem=self.problem)

    def read(self, block: Block) -> Trajectories:
        """Return the stored solves of a block."""
        saved = checkpoints.load(self.objects, block.key)
        return Trajectories(*(saved[name] for name in Trajectories._fields))


class Samples:
    """Lays out the samples of one large ROM in blocks, and has the workers solve them.

    Attributes:
        broadcast: Holds the `source`, for tasks.
    """

    def __init__(self, session: engine.Session, rom: Rom, source: Source, broadcast: Broadcast) -> None:
        self.session = session
        self.rom = rom
        self.source = source
        self.broadcast = broadcast
        self._stored_names = session.objects.list(PREFIX)
        self._diverged_by_key: dict[str, int] = {}  # has an entry for each block that is known to be solved
        self._block_size = _block_size(rom)

    @property
    def diverged(self) -> int:
        """The number of samples so far at which the large ROM diverged."""
        return sum(self._diverged_by_key.values())

    def inside(self, stop: int, *, start: int = 0) -> list[Block]:
        """Return the points from `start` to `stop` of one Sobol sequence, which is crowded towards the faces.

        Both ends should be multiples of `BLOCK`, so that all calls cut the sequence into the same blocks.
        """
        unit_cube = [[0, 1]] * len(self.rom.problem.space.names)
        points = engine.sample(unit_cube, "sobol", stop, seed=SEED, corners=False, density="arcsine")
        return self._blocks(points[start:])

    def faces(self, draw: int) -> list[Block]:
        """Return random points on the faces that no earlier draw has. Draw 0 includes the corners, if those are few."""
        dimension = len(self.rom.problem.space.names)
        draws = [on_faces(dimension, POINTS_ON_FACES, SEED + number) for number in range(draw + 1)]
        if 2**dimension <= MAX_CORNERS:
            corners = engine.sample([[0, 1]] * dimension, "grid", 2)
            draws[0] = np.unique(np.vstack([draws[0], corners]), axis=0)

        *earlier, points = draws
        if earlier:
            points = new_rows(points, np.vstack(earlier))
        return self._blocks(points)

    def solve(self, blocks: list[Block]) -> None:
        """Solve and store those of the `blocks` that are not in the store, or are damaged there."""
        jobs = [
            _Job(block, is_listed=block.key.removeprefix(f"{PREFIX}/") in self._stored_names)
            for block in blocks
            if block.key not in self._diverged_by_key
        ]
        results = self.session.map(_solve_block, self.broadcast, jobs, "solving the large ROM")
        for job, nans in zip(jobs, results, strict=True):
            self._diverged_by_key[job.block.key] = len(nans)

    def _blocks(self, points: np.ndarray) -> list[Block]:
        """Cut `points` of the unit cube into blocks, each named after the large ROM and its own parameters."""
        blocks = []
        for start in range(0, len(points), self._block_size):
            part = points[start : start + self._block_size]
            table = self.rom.problem.space.from_unit(part)
            blocks.append(Block(f"{self.source.key}-{digest(table)}", table, slack_at(part)))
        return blocks


@contextmanager
def samples_of(session: engine.Session, rom: Rom) -> Iterator[Samples]:
    """Set up the samples of a large ROM. This puts it in the store, and deletes any other with its samples."""
    objects = session.objects
    inputs = rom.info["inputs"]
    key = f"{PREFIX}/{inputs}"

    kept = [name for name in objects.list(PREFIX) if name.startswith(inputs)]
    prune(objects, PREFIX, kept)
    if not stored_rom(objects, inputs):
        checkpoints.save(objects, key, {"file": np.frombuffer(storage.to_bytes(rom), dtype=np.uint8)})

    source = Source(objects, key, rom.problem)
    with session.broadcast(source) as broadcast:
        yield Samples(session, rom, source, broadcast)


def stored_rom(objects: Objects, inputs: str) -> Rom | None:
    """Return the large ROM whose inputs have this digest, if it is in the store and whole."""
    with suppress(DamageError):
        if inputs in objects.list(PREFIX):
            return _read_rom(objects, f"{PREFIX}/{inputs}")
    return None


def slack_at(points: np.ndarray) -> np.ndarray:
    """Return the slack at `points` of the unit cube, (n,).

    It rises from 1 to `SLACK_ON_FACES` where the arcsine density exceeds `CROWDED`: on the faces, and near the edges
    and corners.
    """
    arcsine_density = np.prod(np.pi**2 * (points * (1 - points)).clip(0), axis=1).clip(1e-300) ** -0.5
    return np.sqrt(arcsine_density / CROWDED).clip(1, SLACK_ON_FACES)


def _block_size(rom: Rom) -> int:
    """Return the number of solves in a block of this ROM's samples. It divides `BLOCK`."""
    entries_per_solve = (rom.problem.grid.steps + 1) * sum(rom.operators.dimensions.values())
    size = BLOCK
    while size > 1 and size * entries_per_solve > MAX_BLOCK_ENTRIES:
        size //= 2
    return size


def _read_rom(objects: Objects, key: str) -> Rom:
    """Load a ROM from a checkpoint that holds the bytes of its file."""
    return storage.from_bytes(checkpoints.load(objects, key)["file"])


class _Job(NamedTuple):
    """A block to solve, and whether the store lists a checkpoint of it."""

    block: Block
    is_listed: bool


def _solve_block(broadcast: Broadcast, job: _Job) -> np.ndarray:
    """See to it that a block is in the store, and return a NaN for each of its solves that diverged.

    A result that is not finite is computed twice, so another worker has to confirm the divergence.
    """
    source = broadcast.content
    if job.is_listed:
        with suppress(DamageError):
            return np.full(source.read(job.block).diverged.sum(), np.nan)

    solved = source.rom.solve(job.block.table)
    stop_if_abandoned()
    checkpoints.save(source.objects, job.block.key, solved._asdict())
    return np.full(solved.diverged.sum(), np.nan)
