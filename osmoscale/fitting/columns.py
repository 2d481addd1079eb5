"""Which columns of a lab's table hold the times, the volumes and their deviations, judged by their titles."""

import re
from collections.abc import Collection, Mapping, Sequence

from osmoscale.errors import InputError, suggestion
from osmoscale.labels.times import OTHER_UNITS, SECONDS, words_in

ROLES = ("time", "volume", "deviation")

# The words of a title that tell what its column holds.
TIMES = {"time", "times", "t", "elapsed", "seconds", "minutes", "hours"}
COUNTS = {"frame", "frames", "point", "timepoint", "index", "step", "slice", "id", "number", "no", "nr"}
VOLUMES = {"volume", "volumes", "vol", "v"}
AREAS = {"area", "areas"}
RATIOS = {"v0", "a0", "relative", "rel", "normalised", "normalized", "norm", "ratio"}
DEVIATIONS = {"sd", "std", "stdev", "stddev", "sigma", "deviation", "sem", "se", "error", "err", "uncertainty"}

# Words that leave it the same quantity, and units: of length, area or volume, litres, and arbitrary ones.
FILLERS = {"cell", "mean", "average", "avg", "measured", "standard", "dev", "of", "in", "percent", "square", "cubic"}
UNIT = re.compile(r"([uμnmc]?m|microns?|px|pixels?|voxels?)[23]?|[fpnuμ]l|au?|u")

PLAIN_CHARACTERS = str.maketrans("₀²³µ", "023μ", "^")  # for sub- and superscripts; the micro sign becomes a Greek mu


def choose(titles: Sequence[str], chosen: Mapping[str, str], dimension: int, table_name: str) -> dict[str, int]:
    """Return the index of each role's column; "deviation" may be missing.

    The user has `chosen` the titles for some roles, and the others are guessed. Raises `InputError` if a column is
    missing or ambiguous.
    """
    indices = _chosen_indices(titles, chosen, table_name)
    by_role = _indices_by_role(titles, indices.values(), dimension)

    for role in ROLES:
        if role in indices:
            continue

        candidates = _plainest(by_role.get(role, []), titles, role)
        how = f'--column {role}=TITLE, or columns={{"{role}": "TITLE"}}'
        if len(candidates) > 1:
            listed = ", ".join(repr(titles[index]) for index in candidates)
            raise InputError(f"{table_name} has several columns for the {role}: {listed}. Pick one with {how}.")
        if candidates:
            indices[role] = candidates[0]
        elif role != "deviation":
            listed = ", ".join(repr(title) for title in titles)
            hint = " Numbers of frames are no times." if role == "time" and "count" in by_role else ""
            raise InputError(
                f"{table_name} has no column {role}, only {listed:.200}.{hint} Add one, or pick it with {how}."
            )
    return indices


def _chosen_indices(titles: Sequence[str], chosen: Mapping[str, str], table_name: str) -> dict[str, int]:
    """Return the index of each column that the user has `chosen`, by its role."""
    indices = {}
    for role, title in chosen.items():
        if role not in ROLES:
            raise InputError(f"A column cannot be the {role!r}. {suggestion(str(role), ROLES)}")
        if titles.count(title) != 1:
            raise InputError(f"{table_name} needs exactly one column {title!r}. {suggestion(str(title), titles)}")
        indices[role] = titles.index(title)
    return indices


def _indices_by_role(titles: Sequence[str], taken: Collection[int], dimension: int) -> dict[str | None, list[int]]:
    """Return the columns that are not `taken`, grouped by what `role_of` makes of them. In 2D, areas are volumes."""
    by_role: dict[str | None, list[int]] = {}
    for index, title in enumerate(titles):
        if index not in taken:
            by_role.setdefault(role_of(title), []).append(index)

    if dimension == 2:
        by_role["volume"] = by_role.get("volume", []) + by_role.get("area", [])

    # ImageJ's Mean and StdDev are of the intensity. So beside a bare "Mean", a deviation must name the size.
    if any(words_of(titles[index]) == ["mean"] for index in by_role.get(None, [])):
        deviations = by_role.get("deviation", [])
        by_role["deviation"] = [index for index in deviations if set(words_of(titles[index])) & (VOLUMES | AREAS)]
    return by_role


def _plainest(candidates: list[int], titles: Sequence[str], role: str) -> list[int]:
    """Narrow the `candidates` for a role down to those with the plainest titles, but never to none."""
    preferences = [lambda title: not other_words(title, role)]
    if role == "volume":
        preferences.append(lambda title: not is_ratio(title))
        preferences.append(lambda title: role_of(title) == "volume")  # rather than an area

    for is_preferred in preferences:
        preferred = [index for index in candidates if is_preferred(titles[index])]
        if preferred:
            candidates = preferred
    return candidates


def words_of(title: str) -> list[str]:
    """Return the words of a title in lower case, with "V₀" and "V_0" as "v0", and "µm^3" and "µm³" as "μm3"."""
    plain = title.translate(PLAIN_CHARACTERS).replace("**", "")
    plain = re.sub(r"(?i)areashape", "", plain)  # CellProfiler puts this before every measure of a shape
    return words_in(re.sub(r"([vV])_0", r"\g<1>0", plain))


def role_of(title: str) -> str | None:
    """Return what a column holds: one of `ROLES`, or "area", or "count" for the numbers of frames; else None."""
    words = set(words_of(title))
    if words & DEVIATIONS:
        return None if other_words(title, "deviation") else "deviation"
    if words & COUNTS and not words & (VOLUMES | AREAS | SECONDS | OTHER_UNITS):
        return "count"
    if words & VOLUMES:
        return "volume"
    if words & AREAS:
        return None if words & {"membrane", "surface"} else "area"
    return "time" if words & TIMES else None


def is_ratio(title: str) -> bool:
    """Return whether a column calls itself relative, as V/V₀ does."""
    return bool(RATIOS.intersection(words_of(title)))


def is_percent(title: str) -> bool:
    """Return whether a column says that it is in per cent, by the sign or by the word."""
    return "%" in title or "percent" in words_of(title)


def other_words(title: str, role: str) -> list[str]:
    """Return the words of a title that may make its column another quantity than that `role`, or another cell's."""
    words = words_of(title)
    if role == "time":
        expected = TIMES | SECONDS | OTHER_UNITS | FILLERS
        return [word for word in words if word not in expected]

    expected = VOLUMES | AREAS | RATIOS | DEVIATIONS | FILLERS
    return [word for word in words if word not in expected and not UNIT.fullmatch(word)]
