"""The kinds of value that a study file holds, and what all its tables share."""

import re
from datetime import date, datetime, time
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    WrapValidator,
)

from pp_bess_mpc.profiles.files.opening import NamedFrame


def _locate_table(text: Any, info: ValidationInfo) -> Path | NamedFrame:
    """The file at this path, or the DataFrame that stands in for it. `validate` passes the function that finds it."""
    if not isinstance(text, str) or not text.strip():
        raise ValueError("Give a file's path in quotes")
    assert info.context is not None
    found = info.context(text)
    return found if isinstance(found, NamedFrame) else Path(found)


def _locate(text: Any, info: ValidationInfo) -> Path:
    if isinstance(found := _locate_table(text, info), NamedFrame):
        raise ValueError(f"{text} is no table, so a DataFrame cannot stand in for it")
    return found


def give(remedy: str) -> WrapValidator:
    """One message for a key that takes several types. pydantic would give a message for each type."""

    def validate(value: Any, handler: Any) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"Give {remedy}") from None

    return WrapValidator(validate)


def _moment(value: Any) -> int | datetime:
    if isinstance(value, datetime) or (type(value) is int and value >= 0):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    try:
        if "-" in value:
            return datetime.fromisoformat(value.strip())
    except (TypeError, ValueError, AttributeError):
        pass
    raise ValueError("Give a date such as 2024-06-01, a time such as 2024-06-01 06:00:00, or a step number")


def _moment_or_time_of_day(value: Any) -> int | datetime | time:
    if isinstance(value, str) and re.fullmatch(r"([01]\d|2[0-3]):[0-5]\d(:[0-5]\d)?", value.strip()):
        return time.fromisoformat(value.strip())
    try:
        return value if isinstance(value, time) else _moment(value)
    except ValueError:
        raise ValueError('Give a time of day such as "08:00", a time such as 2024-06-01 06:00:00, or a step') from None


File = Annotated[Path, PlainValidator(_locate)]
TableFile = Annotated[Path | NamedFrame, PlainValidator(_locate_table)]
Moment = Annotated[int | datetime, PlainValidator(_moment)]
MomentOrTimeOfDay = Annotated[int | datetime | time, PlainValidator(_moment_or_time_of_day)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Percent = Annotated[float, Field(ge=0, le=100)]
Efficiency = Annotated[float, Field(gt=0, le=1)]
Connection = Literal["a", "b", "c", "balanced", "independent"]
Seed = Annotated[int, Field(ge=0)]
Element = Annotated[int | str, give("an index, or a name in quotes")]
one_as_list = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Elements = Annotated[list[Element], one_as_list]
SomeElements = Annotated[Elements, Field(min_length=1)]
one_or_more = BeforeValidator(lambda value: [value] if isinstance(value, dict) else value)
"""For a list of tables, where a single table will do too."""
true_as_table = BeforeValidator(lambda value: {} if value is True else None if value is False else value)
"""`true` stands for a table with no keys, and `false` for no table."""


class Table(BaseModel):
    """A table of a study file.

    The docstrings of the tables and their keys are written for users: docs/reference/study-file.md is made from them.
    A table that several keys can hold has a `title`, which heads its section there.
    """

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)
    arguments_of: ClassVar[tuple[str, ...]] = ()
    """The public functions that this table's keys are passed on to. A key that they describe needs no docstring.

    A key has its argument's name, or that with the function's before it: `peak_period` is `period` of `Peak`.
    """

    def given(self, *, but: tuple[str, ...] = ()) -> dict[str, Any]:
        """The keys that the file sets. The rest keep the defaults of the function that gets them."""
        chosen = self.model_fields_set.difference(but)
        return {name: value for name, value in self if name in chosen and value is not None}

    def _only_with(self, allowed: bool, keys: tuple[str, ...], condition: str) -> None:
        if not allowed and (stray := [key for key in keys if key in self.given()]):
            raise ValueError(f"{' and '.join(stray)} can only be given with {condition}")


def tables_in(annotation: Any) -> list[type[Table]]:
    """The kinds of table that a key of this type may hold."""
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return [annotation]
    return [table for part in get_args(annotation) for table in tables_in(part)]
