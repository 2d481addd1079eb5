"""Reading TOML settings into pydantic models, with messages that name the key and the fix."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator, model_validator

from osmoscale.errors import InputError, suggestion
from osmoscale.host.text import read_text

# Turns the spaces, quotes and minus signs of word processors and web pages into ASCII, and drops zero-width spaces.
TYPOGRAPHY = str.maketrans("\xa0\u202f“”‘’−", "  \"\"''-", "\u200b")


class Section(BaseModel):
    """A table of settings. Its keys may be in any letter case."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        """Refuse a key that is no field, and return the table with its keys in lower case."""
        if not isinstance(data, dict):
            return data
        for key in data:
            if key.lower() not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {cls._advice(key.lower())}")
        return lower_keys(data)

    @classmethod
    def _advice(cls, key: str) -> str:
        """Return a sentence on an unknown key: the table that it belongs in, or the key that may be meant."""
        for name, field in cls.model_fields.items():
            if key in getattr(field.annotation, "model_fields", ()):
                return f"It belongs under [{name}]."
        return suggestion(key, cls.model_fields)

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        """Refuse true and false for a field that is no boolean, since pydantic would take them for 1 and 0."""
        annotation = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
            raise ValueError(f"cannot be {str(value).lower()}. Give a value.")
        return value


S = TypeVar("S", bound=Section)


def lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    """Return the table with its keys in lower case, and refuse two keys that differ in nothing else."""
    keys = [key.lower() for key in table]
    repeated = [key for key in keys if keys.count(key) > 1]
    if repeated:
        raise InputError(f"{repeated[0]!r} is given twice, in different letter case. Remove one.")
    return dict(zip(keys, table.values()))


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file. One that is not valid gets a second try, with its typography made plain."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        text = text.translate(TYPOGRAPHY)

    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. Check that it is a settings file.") from None
    except tomllib.TOMLDecodeError as error:
        line = _faulty_line(text, error)
        raise InputError(f"{path} is not valid TOML: {error}.\n  {line}\n{_syntax_hint(line)}") from None


def validated(section: type[S], data: dict[str, Any], source: object) -> S:
    """Return `data` as a `section`, or raise an `InputError` that names the `source` and its first wrong key."""
    try:
        return section.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        place = f"{source}: {key}" if key else source
        raise InputError(f"{place}: {_reason(problem, key)}") from None


def _faulty_line(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return the start of the line that `error` names, or else of the last one."""
    number = re.search(r"\(at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    return line.strip()[:100]


def _syntax_hint(line: str) -> str:
    """Return a sentence on the likeliest mistake in a line that is not valid TOML."""
    if "\\" in line:
        return "Write paths with / or in 'single quotes'."
    if re.search(r"\d,\d|;", line):
        return "Write numbers with a decimal point, and ranges as [0.1, 1.0]."
    return 'Write each setting once, as key = 0.1, key = [0.1, 1.0] or key = "text".'


def _reason(problem: Mapping[str, Any], key: str) -> str:
    """Return what is wrong with `key`, from one of pydantic's errors, in words that follow the key in a message."""
    if problem["type"] == "value_error":
        return problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        return "is missing. Add it."
    if problem["type"] in ("model_type", "dict_type"):
        return f"must be a table. Write [{key}] on a line, and its keys below."
    return f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}."
