"""Which workers fail where others pass, and what is done with them."""

from collections import defaultdict, deque
from dataclasses import dataclass, field

from osmoscale.engine.execution.workers.pool import WorkerPool
from osmoscale.engine.execution.workers.worker import Host, Worker
from osmoscale.errors import OsmoscaleError

STRIKES = 3  # retire a worker,
RECENT_TASKS = 10  # if they fall among so many of its tasks


@dataclass
class _History:
    """The record of one slot. It starts anew whenever a process of that slot is retired.

    Attributes:
        host, retired_at: Where and when that last happened, if it has; the time is by the link's clock.
        strikes: An entry for each recent task, which is True if the worker was at fault.
        has_passed: Whether a task has passed since the record started.
    """

    host: Host | None = None
    retired_at: float | None = None
    strikes: deque[bool] = field(default_factory=lambda: deque(maxlen=RECENT_TASKS))
    has_passed: bool = False


class Health:
    """Keeps the workers' records through all maps of a session, and retires those with too many strikes.

    A *strike* is a task at which the worker was to blame: it failed or lagged where another did not.
    """

    def __init__(self, pool: WorkerPool) -> None:
        self._pool = pool
        self._histories: dict[str, _History] = defaultdict(_History)  # by slot
        self._slots_gone_for_good: set[str] = set()

    def is_suspect(self, worker: Worker) -> bool:
        """Return whether a worker's slot has a recent strike, or has ever had a process retired."""
        history = self._histories[worker.slot]
        return history.retired_at is not None or any(history.strikes)

    def note_pass(self, worker: Worker) -> None:
        """Note a task in which something has passed on `worker`."""
        history = self._histories[worker.slot]
        history.strikes.append(False)
        history.has_passed = True

    def strike(self, worker: Worker, fault: str, when: float, *, may_recover: bool = True) -> None:
        """Count a strike against a worker, and retire it if that is one too many.

        Args:
            worker: The process that was to blame.
            fault: What it did, in words that follow its name.
            when: The time of that, by the link's clock. A fault from before its slot's last retirement is only logged.
            may_recover: Whether a fresh process may help.

        Raises:
            OsmoscaleError: It was the last worker, and fails at everything.
        """
        history = self._histories[worker.slot]
        progress = self._pool.progress
        line = f"Worker {worker} {fault}."

        precedes_retirement = history.retired_at is not None and when <= history.retired_at
        if worker.slot in self._slots_gone_for_good or precedes_retirement:
            progress.log(line)
            return

        if self.is_suspect(worker):
            progress.log(line)
        else:
            progress.notice(line)
        history.strikes.append(True)
        if sum(history.strikes) >= STRIKES:
            self._retire(worker, f"it was at fault {STRIKES} times, and last {fault}", may_recover)

    def _retire(self, worker: Worker, cause: str, may_recover: bool) -> None:
        """Put a fresh process in the place of one that turned sick. If it was sick from the start, its slot goes.

        The last slot never goes: it is kept while it still passes something or is only slow, and otherwise this raises.
        """
        pool = self._pool
        history = self._histories[worker.slot]
        last_restart_was_vain = history.retired_at is not None and not history.has_passed
        is_replaced = may_recover and bool(worker.report.nanny) and not last_restart_was_vain

        slots = {member.slot for member in pool.members} | pool.awaited_slots
        is_last_slot = slots <= {worker.slot}
        if is_last_slot and not is_replaced:
            fails_at_everything = all(list(history.strikes)[-STRIKES:])
            if may_recover and fails_at_everything:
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
            self._slots_gone_for_good.add(worker.slot)
            pool.retire(worker)
        self._retire_host_if_sick(worker.host)

    def _retire_host_if_sick(self, host: Host) -> None:
        """Retire a host if it had several workers, all of them are retired, and another host carries on."""
        members = self._pool.members
        sick_slots = {
            slot for slot, history in self._histories.items() if history.host == host and not history.has_passed
        }
        all_are_sick = all(worker.slot in sick_slots for worker in members if worker.host == host)
        if len(sick_slots) < 2 or not all_are_sick:
            return

        if any(worker.host != host and not self.is_suspect(worker) for worker in members):
            self._slots_gone_for_good |= sick_slots
            self._pool.retire_host(host)
            self._pool.progress.host_retired(host.name, host.address, len(sick_slots))
