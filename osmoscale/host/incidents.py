"""Lost and retired workers, as the status and the summary hold them, and in words.

An *incident* is a dict with the `event`, `worker`, `host`, `stage` and `cause`. An *account* is a dict with the count
of each event, and a list of the first `incidents`. The status and the summary have an account's keys among their own.
"""

from collections import Counter
from typing import Any

LISTED = 100  # incidents of each event in an account; the log has all
# The key under which an account counts each event.
EVENTS = {"lost": "lost_workers", "retired": "retired_workers", "host retired": "retired_hosts"}


def account(incidents: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the account of these incidents."""
    by_event = {}
    for event in EVENTS:
        by_event[event] = [incident for incident in incidents if incident["event"] == event]

    totals = {key: len(by_event[event]) for event, key in EVENTS.items()}
    # One worker is retired twice if a fresh process does not help.
    totals["retired_workers"] = len({_who(incident) for incident in by_event["retired"]})

    listed = [incident for event in EVENTS for incident in by_event[event][:LISTED]]
    return totals | {"incidents": listed}


def joined(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Return the account of two runs together. The `earlier` one may lack the keys of an account."""
    totals = {key: earlier.get(key, 0) + later[key] for key in EVENTS.values()}
    return account(earlier.get("incidents", []) + later["incidents"]) | totals


def counts(summary: dict[str, Any]) -> str:
    """Return the counts in a summary, a status or an account as a phrase. It is empty if nothing has happened."""
    lost, retired, hosts = (summary.get(key, 0) for key in EVENTS.values())
    if hosts:
        return f"{lost} lost, {retired} retired, and {hosts} host(s) retired"
    if lost or retired:
        return f"{lost} lost, {retired} retired"
    return ""


def describe(incident: dict[str, Any]) -> str:
    """Return a sentence on one incident."""
    if incident["event"] == "host retired":
        return f"Retired the host {incident['host']}: {incident['cause']}."
    return f"{incident['event'].capitalize()} worker {incident['worker']} on {incident['host']}: {incident['cause']}."


def text(summary: dict[str, Any], max_listed: int = 8) -> str:
    """Return the counts, and a line for each of the first incidents that differ.

    Retirements come before losses, and a worker's last retirement stands for all of its own.
    """
    incidents = summary.get("incidents", [])
    last_retirements = {_who(incident): incident for incident in incidents if incident["event"] != "lost"}
    losses = [incident for incident in incidents if incident["event"] == "lost"]
    sentences = Counter(describe(incident) for incident in [*last_retirements.values(), *losses])

    lines = [counts(summary)]
    for sentence, times in list(sentences.items())[:max_listed]:
        lines.append(f"{sentence} ({times} times)" if times > 1 else sentence)
    if len(sentences) > max_listed:
        lines.append(f"... and {len(sentences) - max_listed} more, in the log")
    return "\n".join(lines)


def _who(incident: dict[str, Any]) -> tuple[str | None, str]:
    """Return the worker and the host that an incident befell. The worker is None if it befell the whole host."""
    return incident["worker"], incident["host"]
