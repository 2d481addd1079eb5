"""Which columns of a lab's table hold the times, the volumes and their deviations."""

import re
from collections.abc import Mapping, Sequence

from osmoscale.errors import InputError, suggestion
from osmoscale.labels.times import OTHER_UNITS, SECONDS, words_in

ROLES = ("time", "volume", "deviation")
TIMES = {"time", "times", "t", "elapsed", "seconds", "minutes", "hours"}
COUNTS = {"frame", "frames", "point", "timepoint", "index", "step", "slice", "id", "number", "no", "nr"}
VOLUMES = {"volume", "volumes", "vol", "v"}
AREAS = {"area", "areas"}
RATIOS = {"v0", "a0", "relative", "rel", "normalised", "normalized", "norm", "ratio"}
DEVIATIONS = {"sd", "std", "stdev", "stddev", "sigma", "deviation", "sem", "se", "error", "err", "uncertainty"}
FILLERS = {"cell", "mean", "average", "avg", "measured", "standard", "dev", "of", "in", "percent", "square", "cubic"}
UNIT = re.compile(r"([uμnmc]?m|microns?|px|pixels?|voxels?)[23]?|[fpnuμ]l|au?|u")
SCRIPTS = str.maketrans("₀²³µ", "023μ", "^")


def words_of(title: str) -> list[str]:
    plain = re.sub(r"([vV])_0", r"\g<1>0", title.translate(SCRIPTS).replace("**", ""))
    return words_in(plain)


def role_of(title: str) -> str | None:
    """One of `ROLES`; or "area", or "count" for the numbers of frames."""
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


def choose(titles: Sequence[str], chosen: Mapping[str, str], dimension: int, place: str) -> dict[str, int]:
    """The index of each role's column; "deviation" may be missing. The user has `chosen` some by their titles."""
    found = {}
    for role, title in chosen.items():
        if role not in ROLES:
            raise InputError(f"A column cannot be the {role!r}. {suggestion(str(role), ROLES)}")
        if titles.count(title) != 1:
            raise InputError(f"{place} needs exactly one column {title!r}. {suggestion(str(title), titles)}")
        found[role] = titles.index(title)

    by_role: dict[str | None, list[int]] = {}
    for index, title in enumerate(titles):
        if index not in found.values():
            by_role.setdefault(role_of(title), []).append(index)
    if dimension == 2:
        by_role["volume"] = by_role.get("volume", []) + by_role.get("area", [])
    if any(words_of(titles[index]) == ["mean"] for index in by_role.get(None, [])):
        # ImageJ's Mean and StdDev are of the intensity.
        of_size = [index for index in by_role.get("deviation", []) if {*words_of(titles[index])} & (VOLUMES | AREAS)]
        by_role["deviation"] = of_size

    for role in [role for role in ROLES if role not in found]:
        candidates = by_role.get(role, [])
        candidates = [index for index in candidates if not other_words(titles[index], role)] or candidates
        if role == "volume":
            candidates = [index for index in candidates if not is_ratio(titles[index])] or candidates
            candidates = [index for index in candidates if role_of(titles[index]) == "volume"] or candidates
        how = f'--column {role}=TITLE, or columns={{"{role}": "TITLE"}}'
        if len(candidates) > 1:
            listed = ", ".join(repr(titles[index]) for index in candidates)
            raise InputError(f"{place} has several columns for the {role}: {listed}. Pick one with {how}.")
        if candidates:
            found[role] = candidates[0]
        elif role != "deviation":
            counts = " Numbers of frames are no times." if role == "time" and "count" in by_role else ""
            listed = f"{', '.join(map(repr, titles)):.200}"
            raise InputError(f"{place} has no column {role}, only {listed}.{counts} Add one, or pick it with {how}.")
    return found


def is_ratio(title: str) -> bool:
    """Whether a column of volumes calls itself V/V₀."""
    return bool(RATIOS.intersection(words_of(title)))


def is_percent(title: str) -> bool:
    return "%" in title or "percent" in words_of(title)


def other_words(title: str, role: str) -> list[str]:
    """Those that may make a column another quantity than that `role`, or another cell's."""
    if role == "time":
        return [word for word in words_of(title) if word not in TIMES | SECONDS | OTHER_UNITS | FILLERS]
    known = VOLUMES | AREAS | RATIOS | DEVIATIONS | FILLERS
    words = words_of(title)
    return [word for word in words if word not in known and not UNIT.fullmatch(word)]
