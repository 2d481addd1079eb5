"""Lost and retired workers, as the status and the summary hold them, and in words."""

from collections import Counter
from typing import Any

LISTED = 100  # of each event; the log has all
EVENTS = {"lost": "lost_workers", "retired": "retired_workers", "host retired": "retired_hosts"}


def account(incidents: list[dict[str, Any]]) -> dict[str, Any]:
    """The count of each event, and the first `incidents`. Each has `event`, `worker`, `host`, `stage` and `cause`."""
    by_event = {event: [each for each in incidents if each["event"] == event] for event in EVENTS}
    listed = [each for own in by_event.values() for each in own[:LISTED]]
    totals = {EVENTS[event]: len(own) for event, own in by_event.items()}
    # One worker is retired twice if a fresh process does not help.
    totals["retired_workers"] = len({(each["worker"], each["host"]) for each in by_event["retired"]})
    return totals | {"incidents": listed}


def joined(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """The account of two runs. The `earlier` may lack one."""
    totals = {key: earlier.get(key, 0) + later[key] for key in EVENTS.values()}
    return account(earlier.get("incidents", []) + later["incidents"]) | totals


def counts(found: dict[str, Any]) -> str:
    """Empty if nothing has happened."""
    lost, retired, hosts = (found.get(key, 0) for key in EVENTS.values())
    if not (lost or retired or hosts):
        return ""
    return f"{lost} lost, {retired} retired" + (f", and {hosts} host(s) retired" if hosts else "")


def describe(incident: dict[str, Any]) -> str:
    if incident["event"] == "host retired":
        return f"Retired the host {incident['host']}: {incident['cause']}."
    return f"{incident['event'].capitalize()} worker {incident['worker']} on {incident['host']}: {incident['cause']}."


def text(found: dict[str, Any], most: int = 8) -> str:
    """The counts, and a line for each of the first different incidents. A worker's last retirement stands for all."""
    incidents = found.get("incidents", [])
    retirements = {(each["worker"], each["host"]): each for each in incidents if each["event"] != "lost"}
    lines = Counter(map(describe, [*retirements.values(), *(each for each in incidents if each["event"] == "lost")]))
    shown = [line + (f" ({times} times)" if times > 1 else "") for line, times in lines.items()][:most]
    more = [f"... and {len(lines) - most} more, in the log"] if len(lines) > most else []
    return "\n".join([counts(found), *shown, *more])
