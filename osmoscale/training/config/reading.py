"""Reading a campaign from its file or from a dict, and applying the overrides of `--set`."""

import json
import os
import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.host.settings import lower_keys, read_toml, validated
from osmoscale.labels.columns import named_row
from osmoscale.labels.numbers import refuse_units
from osmoscale.training.config.sections import ALTERNATIVES, PAPER_SHAPES, PATHS, Config

Tables = dict[str, Any]  # a campaign as TOML gives it, before it is validated


def read_config(source: Any, overrides: Sequence[str] = ()) -> Config:
    """Return a campaign's validated configuration.

    Args:
        source: The path of a campaign file, a dict of its tables, or None for the defaults.
        overrides: Changes to it, each as section.key=value.

    Raises:
        InputError: If it cannot be read, or a key or a value is wrong.
    """
    if not isinstance(source, str | os.PathLike | Mapping | None):
        raise InputError(
            f"A campaign must be the path of its file, or a dict of its tables; not {type(source).__name__}."
        )
    if isinstance(overrides, str | Mapping) or not isinstance(overrides, Iterable):
        raise InputError(f'overrides must be a list, as in ["training.points=5"]; not {type(overrides).__name__}.')

    if isinstance(source, Mapping):
        tables = _in_lower_case(_plain(source or {}))
        origin = "The campaign"
    elif source:
        tables = _read_file(Path(source))
        origin = str(Path(source))
    else:
        tables = {}
        origin = ""

    _apply(_parse_overrides(overrides), tables)
    if not _default_shapes(tables):
        tables.setdefault("shapes", {})

    if overrides:
        origin = f"{origin} with --set" if origin else "--set"
    return validated(Config, tables, origin)


def as_toml(value: float | str | bool) -> str:
    """Return `value` as it is written in a campaign file."""
    return json.dumps(value)


def as_flags(settings: dict[str, Any]) -> str:
    """Return the `--set` flags that give these `settings`, whose keys are section.key."""
    return " ".join(f"--set {key}={str(value).lower()}" for key, value in settings.items())


def _read_file(path: Path) -> Tables:
    """Return the tables of a campaign file. The paths in them are taken as relative to that file."""
    tables = _in_lower_case(read_toml(path))
    if not tables:
        warnings.warn(f"{path} sets nothing, so the paper's case is used.", OsmoscaleWarning, stacklevel=1)

    for section, key in PATHS:
        table = tables.get(section)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = str(path.parent / table[key].replace("\\", "/"))
    return tables


def _in_lower_case(tables: Tables) -> Tables:
    """Return a copy with the names of the tables, and their keys, in lower case."""
    return {name: lower_keys(table) if isinstance(table, dict) else table for name, table in lower_keys(tables).items()}


def _plain(value: Any, key: str = "") -> Any:
    """Return a Python value as TOML would give it, in dicts, lists, numbers and text.

    `key` is the value's dotted name. The entries of a table that are None are left out.
    """
    may_be_table = "." not in key or isinstance(value, Mapping)
    table = named_row(value) if may_be_table else None
    if table is not None:
        entries = {str(name): entry for name, entry in table.items() if entry is not None}
        return {name: _plain(entry, f"{key}.{name}".lstrip(".")) for name, entry in entries.items()}

    refuse_units(value, key)
    if isinstance(value, list | tuple):
        return [_plain(entry, key) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _default_shapes(tables: Tables) -> dict[str, str]:
    """Return the shapes of a campaign without a `[shapes]` table: none for an outline, and otherwise the paper's."""
    mesh = tables.get("mesh")
    has_outline = isinstance(mesh, dict) and "outline" in mesh
    return {} if has_outline else PAPER_SHAPES


def _parse_overrides(overrides: Iterable[str]) -> Tables:
    """Return the tables that these section.key=value spell out. Of two values for one key, the later holds."""
    changes: Tables = {}
    for override in overrides:
        match = re.fullmatch(r"\s*(\w+)\.(\w+)\s*=(.*)", str(override), re.DOTALL)
        if not match:
            raise InputError(f"Cannot read --set {override!r}. Write section.key=value, as in training.points=5.")

        section = match[1].lower()
        key = match[2].lower()
        is_text = section == "shapes" or (section, key) in PATHS
        changes.setdefault(section, {})[key] = _parse_value(match[3].strip(), is_text=is_text)
    return changes


def _parse_value(text: str, *, is_text: bool) -> Any:
    """Return the TOML value that `text` stands for, or else `text` itself, which so needs no quotes.

    A value that `is_text`, such as a formula or a path, stays text even if it looks like a number.
    """
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text
    return text if is_text and not isinstance(value, str) else value


def _apply(changes: Tables, tables: Tables) -> None:
    """Write the `changes` into `tables`, and remove the keys that they displace."""
    for section in sorted(changes):  # so "mesh" comes before "shapes", whose default depends on it
        default = _default_shapes(tables) if section == "shapes" else {}
        table = tables.get(section, default)
        if isinstance(table, dict):  # anything else is left for the validation to refuse
            displaced = _displaced_keys(section, changes[section])
            kept = {key: value for key, value in table.items() if key not in displaced}
            tables[section] = kept | changes[section]


def _displaced_keys(section: str, changes: dict[str, Any]) -> list[str]:
    """Return the keys of a section that cannot stand beside the `changes` to it, and so give way."""
    displaced = ["count"] if changes.get("sampling") == "grid" else []
    for (key_section, key), replaced in ALTERNATIVES.items():
        if key_section != section:
            continue
        if key in changes:
            displaced += replaced
        elif changes.keys() & replaced:
            displaced.append(key)
    return displaced
