"""Which workers fail where others pass, and what is done with them."""

from collections import defaultdict, deque
from dataclasses import dataclass, field

from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Worker
from osmoscale.errors import OsmoscaleError

STRIKES, RECENT = 3, 10  # so many strikes among so many tasks retire a worker


@dataclass
class _History:
    """Of one slot. `strikes` has an entry for each recent task: True if the worker was at fault."""

    host: tuple[str, str] = ("", "")
    strikes: deque[bool] = field(default_factory=lambda: deque(maxlen=RECENT))
    retired_at: float | None = None
    has_passed: bool = False  # since then


class Health:
    def __init__(self, pool: WorkerPool) -> None:
        self._pool = pool
        self._histories: dict[str, _History] = defaultdict(_History)
        self._gone_for_good: set[str] = set()

    def is_suspect(self, worker: Worker) -> bool:
        history = self._histories[worker.slot]
        return history.retired_at is not None or any(history.strikes)

    def passed(self, worker: Worker) -> None:
        history = self._histories[worker.slot]
        history.strikes.append(False)
        history.has_passed = True

    def strike(self, worker: Worker, what: str, when: float, *, may_recover: bool = True) -> None:
        """At the time `when`, the worker did `what` no healthy one does. A fresh process helps if it `may_recover`.

        Raises:
            OsmoscaleError: It was the last worker, and fails at everything.
        """
        history = self._histories[worker.slot]
        line = f"Worker {worker} {what}."
        if worker.slot in self._gone_for_good or (history.retired_at is not None and when <= history.retired_at):
            self._pool.progress.log(line)
            return
        (self._pool.progress.log if self.is_suspect(worker) else self._pool.progress.notice)(line)
        history.strikes.append(True)
        if sum(history.strikes) >= STRIKES:
            self._retire(worker, f"it was at fault {STRIKES} times, and last {what}", may_recover)

    def _retire(self, worker: Worker, cause: str, may_recover: bool) -> None:
        """A process that turned sick gets a fresh one in its place. If that is sick from the start, the slot goes."""
        pool, history = self._pool, self._histories[worker.slot]
        is_replaced = may_recover and worker.report.nanny and (history.retired_at is None or history.has_passed)
        others = {other.slot for other in pool.members} | pool.awaited_slots
        if not is_replaced and not others - {worker.slot}:
            if may_recover and all(list(history.strikes)[-STRIKES:]):
                raise OsmoscaleError(
                    f"No healthy worker is left. The last was {worker}: {cause}. "
                    "Mend that, and run the same command again."
                )
            return

        self._histories[worker.slot] = _History(worker.host, retired_at=pool.link.clock())
        if is_replaced:
            pool.progress.incident("retired", worker.report, f"{cause}. A fresh process takes its place")
            pool.restart(worker)
        else:
            pool.progress.incident("retired", worker.report, cause)
            self._gone_for_good.add(worker.slot)
            pool.retire(worker)
        self._retire_host_if_sick(worker.host)

    def _retire_host_if_sick(self, host: tuple[str, str]) -> None:
        """If it had several workers, all are retired, and another host carries on."""
        members = self._pool.members
        sick = {slot for slot, history in self._histories.items() if history.host == host and not history.has_passed}
        all_are_sick = all(worker.slot in sick for worker in members if worker.host == host)
        if len(sick) > 1 and all_are_sick and any(w.host != host and not self.is_suspect(w) for w in members):
            self._gone_for_good |= sick
            self._pool.retire_host(host)
            self._pool.progress.host_retired(*host, len(sick))
