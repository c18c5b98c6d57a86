"""The kinds of value that a study file holds, and what all its tables share."""

import re
from datetime import date, datetime, time
from pathlib import Path
from typing import Annotated, Any, Literal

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
from pp_bess_mpc.profiles.options import FIRST_YEAR, LAST_YEAR, Gaps, Stamps


def _locate_table(text: Any, info: ValidationInfo) -> Path | NamedFrame:
    """The validation's context is a function from a path as written to the file, or to what stands in for it."""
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
    """One message for a union, where pydantic would give one for each member."""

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
Elements = Annotated[list[Element], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
one_or_more = BeforeValidator(lambda value: [value] if isinstance(value, dict) else value)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def given(self, *, but: tuple[str, ...] = ()) -> dict[str, Any]:
        """The keys that the file sets. The rest keep the defaults of the function that gets them."""
        chosen = self.model_fields_set.difference(but)
        return {name: value for name, value in self if name in chosen and value is not None}

    def _only_with(self, allowed: bool, keys: tuple[str, ...], condition: str) -> None:
        if not allowed and (stray := [key for key in keys if key in self.given()]):
            raise ValueError(f"{' and '.join(stray)} can only be given with {condition}")


class ReaderOptions(Table):
    """Those of `read_profiles`."""

    timezone: str | None = None
    dayfirst: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: Annotated[str | int, give("a sheet's name, or its position from 0")] | None = None
    gaps: Gaps = "error"
    stamps: Stamps = "start"
    by: Annotated[str | list[str], give("a column's name in quotes, or a list of them")] | None = None
    year: Annotated[int, Field(ge=FIRST_YEAR, le=LAST_YEAR)] | None = None


class DataFile(ReaderOptions):
    file: TableFile
