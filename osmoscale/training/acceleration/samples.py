"""Solves of the large ROM at fixed sequences of parameters, kept as checkpoints in blocks."""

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
from osmoscale.online.reduced import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.training.validation.points import new_rows

PREFIX = "checkpoints/online"
BLOCK, BLOCK_ENTRIES = 32, 2**22  # solves, unless they hold more than so many numbers
POINTS_ON_FACES = 48  # points of a draw
MAX_CORNERS = 64
RARE = 4  # times the uniform density, from which a sample counts as close to the surface
SLACK_ON_FACES = 3  # the error on the surface of the box may be so many times that inside
SEED = 2018


class Block(NamedTuple):
    key: str
    table: np.ndarray
    slack: np.ndarray


@dataclass(frozen=True, eq=False)
class Source:
    """What a worker needs. It reads the large ROM from the store, which spares the scheduler."""

    objects: Objects
    key: str
    problem: Problem

    @cached_property
    def rom(self) -> Rom:
        # The stored one may have another box: its operators do not depend on that.
        return replace(_read_rom(self.objects, self.key), problem=self.problem)

    def read(self, block: Block) -> Trajectories:
        saved = checkpoints.load(self.objects, block.key)
        return Trajectories(*(saved[name] for name in Trajectories._fields))


class Samples:
    """`broadcast` holds the `source` for tasks. `diverged` counts the failures among the samples so far."""

    def __init__(self, session: engine.Session, rom: Rom, source: Source, broadcast: Broadcast) -> None:
        self.session, self.rom, self.source, self.broadcast = session, rom, source, broadcast
        self._stored, self._diverged = session.objects.list(PREFIX), dict[str, int]()
        entries = (rom.problem.grid.steps + 1) * sum(rom.operators.dimensions.values())
        self._block = BLOCK
        while self._block > 1 and self._block * entries > BLOCK_ENTRIES:
            self._block //= 2

    @property
    def diverged(self) -> int:
        return sum(self._diverged.values())

    def inside(self, stop: int, *, start: int = 0) -> list[Block]:
        """A part of one Sobol sequence, crowded towards the faces. Both ends are multiples of `BLOCK`."""
        box = [[0, 1]] * len(self.rom.problem.space.names)
        return self._blocks(engine.sample(box, "sobol", stop, seed=SEED, corners=False, density="arcsine")[start:])

    def faces(self, draw: int) -> list[Block]:
        """Points of the surface that no earlier draw has. Draw 0 includes the corners, if those are few."""
        dimension = len(self.rom.problem.space.names)
        draws = [on_faces(dimension, POINTS_ON_FACES, SEED + number) for number in range(draw + 1)]
        if 2**dimension <= MAX_CORNERS:
            draws[0] = np.unique(np.vstack([draws[0], engine.sample([[0, 1]] * dimension, "grid", 2)]), axis=0)
        return self._blocks(new_rows(draws[-1], np.vstack(draws[:-1])) if draw else draws[0])

    def _blocks(self, points: np.ndarray) -> list[Block]:
        blocks = []
        for start in range(0, len(points), self._block):
            part = points[start : start + self._block]
            table = self.rom.problem.space.from_unit(part)
            blocks.append(Block(f"{self.source.key}-{digest(table)}", table, slack_at(part)))
        return blocks

    def solve(self, blocks: list[Block]) -> None:
        """Those that are not stored, or are damaged."""
        jobs = [(b, b.key.rpartition("/")[2] in self._stored) for b in blocks if b.key not in self._diverged]
        diverged = self.session.map(_solve, self.broadcast, jobs, "solving the large ROM")
        self._diverged |= {block.key: len(each) for (block, _), each in zip(jobs, diverged, strict=True)}


def slack_at(points: np.ndarray) -> np.ndarray:
    """By which errors may grow at points of the unit cube: from 1 inside to `SLACK_ON_FACES` next to the surface."""
    crowding = np.prod(np.pi**2 * (points * (1 - points)).clip(0), axis=1).clip(1e-300) ** -0.5
    return np.sqrt(crowding / RARE).clip(1, SLACK_ON_FACES)


@contextmanager
def samples_of(session: engine.Session, rom: Rom) -> Iterator[Samples]:
    """Stores the large ROM, and drops the samples of any other."""
    objects, name = session.objects, rom.info["inputs"]
    prune(objects, PREFIX, [each for each in objects.list(PREFIX) if each.startswith(name)])
    if not stored_rom(objects, name):
        checkpoints.save(objects, f"{PREFIX}/{name}", {"file": np.frombuffer(storage.to_bytes(rom), dtype=np.uint8)})
    source = Source(objects, f"{PREFIX}/{name}", rom.problem)
    with session.broadcast(source) as broadcast:
        yield Samples(session, rom, source, broadcast)


def stored_rom(objects: Objects, inputs: str) -> Rom | None:
    """The large ROM with these inputs, if it is there and whole."""
    with suppress(DamageError):
        if inputs in objects.list(PREFIX):
            return _read_rom(objects, f"{PREFIX}/{inputs}")
    return None


def _read_rom(objects: Objects, key: str) -> Rom:
    return storage.from_bytes(checkpoints.load(objects, key)["file"])


def _solve(broadcast: Broadcast, job: tuple[Block, bool]) -> np.ndarray:
    """Returns a NaN for each solve that diverged, so that another worker has to confirm it."""
    source, (block, is_listed) = broadcast.content, job
    with suppress(DamageError):
        if is_listed:
            return np.full(source.read(block).diverged.sum(), np.nan)
    solved = source.rom.solve(block.table)
    stop_if_abandoned()
    checkpoints.save(source.objects, block.key, solved._asdict())
    return np.full(solved.diverged.sum(), np.nan)
