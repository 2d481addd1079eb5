"""Reading TOML settings into pydantic models, with messages that name the key and the fix."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator, model_validator

from osmoscale.errors import InputError, suggestion
from osmoscale.host.text import read_text

# What word processors and web pages put in place of ASCII.
TYPOGRAPHY = str.maketrans("\xa0\u202f“”‘’−", "  \"\"''-", "\u200b")


class Section(BaseModel):
    """A table of settings. Its keys may be in any letter case."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for key in data:
            if key.lower() not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {cls._advice(key.lower())}")
        return lower_keys(data)

    @classmethod
    def _advice(cls, key: str) -> str:
        for name, field in cls.model_fields.items():
            if key in getattr(field.annotation, "model_fields", ()):
                return f"It belongs under [{name}]."
        return suggestion(key, cls.model_fields)

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
            raise ValueError(f"cannot be {str(value).lower()}. Give a value.")
        return value


S = TypeVar("S", bound=Section)


def lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    keys = [key.lower() for key in table]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{repeated[0]!r} is given twice, in different letter case. Remove one.")
    return dict(zip(keys, table.values()))


def read_toml(path: Path) -> dict[str, Any]:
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
        place = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[int(place[1]) - 1 if place else -1].strip()[:100]
        if "\\" in line:
            hint = "Write paths with / or in 'single quotes'."
        elif re.search(r"\d,\d|;", line):
            hint = "Write numbers with a decimal point, and ranges as [0.1, 1.0]."
        else:
            hint = 'Write each setting once, as key = 0.1, key = [0.1, 1.0] or key = "text".'
        raise InputError(f"{path} is not valid TOML: {error}.\n  {line}\n{hint}") from None


def validated(section: type[S], data: dict[str, Any], source: object) -> S:
    try:
        return section.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        if problem["type"] == "value_error":
            reason = problem["msg"].removeprefix("Value error, ")
        elif problem["type"] == "missing":
            reason = "is missing. Add it."
        elif problem["type"] in ("model_type", "dict_type"):
            reason = f"must be a table. Write [{key}] on a line, and its keys below."
        else:
            reason = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}."
        raise InputError(f"{source}: {key + ': ' if key else ''}{reason}") from None
