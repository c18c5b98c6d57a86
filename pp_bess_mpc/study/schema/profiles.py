"""The tables `[[profiles]]` and `[period]`, and the keys that go with any data file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pp_bess_mpc.grid.tables import ASYMMETRIC
from pp_bess_mpc.profiles.options import FIRST_YEAR, LAST_YEAR, Gaps, Stamps
from pp_bess_mpc.study.schema.values import Elements, Moment, Table, TableFile, give


class ReaderOptions(Table, title="Options for reading a file"):
    """They go into the table that names the file. Most files need none, and an error says which one to add.

    A file with no `timezone` takes that of `[period]`. With `by`, each series counts as a column. With
    `gaps = "keep"`, a file may have gaps outside the period and its forecasts.
    """

    arguments_of = ("read_profiles",)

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
    """The file with the values. docs/reference/file-layouts.md says which can be read."""
    unit: str


class PowerFile(DataFile):
    scale: float = 1.0
    """A factor on the values. With -1 it reverses their sign."""
    cumulative: bool = False
    """The values are meter readings, which keep rising. `unit` must then be an energy."""

    @property
    def is_energy(self) -> bool:
        return self.unit.endswith("Wh")

    @model_validator(mode="after")
    def _readings_are_energies(self) -> Self:
        if self.cumulative and not self.is_energy:
            raise ValueError(f"Meter readings are energies, so cumulative needs a unit such as kWh, not {self.unit}")
        return self


class ProfileSpec(PowerFile):
    """Each entry drives some elements of the net from one file. Consumption and generation are both positive.

    An element's `scaling` multiplies its profile, as everywhere in pandapower. An element with no profile keeps the
    power that it has in the net. A profile given here replaces one that came with the net. Each of these gives a note.
    """

    element: Literal["load", "sgen", "gen", "asymmetric_load", "asymmetric_sgen"]
    """The net's table that has the elements."""
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "var", "kvar", "Mvar", "pu"]
    """What the values are: a mean power, the energy of each row, a reactive power, or multiples of the element's P."""
    columns: Annotated[dict[str, Elements], Field(min_length=1)] | None = None
    """The elements for each column, such as `{ "Meter 1" = "House", H0 = [3, 4] }`. Each element gets the whole value.

    By default, a column drives the element that has its name.
    """
    phase: Literal["a", "b", "c"] | None = None
    """For an asymmetric element, the phase whose power this is. The others keep their own profiles or values.

    By default the profile is the total, and is shared among the phases as P is in the net. That suits one file for many
    single-phase homes. An element that has no power in the net needs `phase`.
    """
    reactive: Literal["power_factor", "constant"] = "power_factor"
    """What Q does if it has no profile: follow P at the power factor in the net, or stay at its value there.

    If P is 0 in the net, there is no power factor, and Q stays.
    """

    @property
    def is_reactive(self) -> bool:
        return self.unit.endswith("var")

    @property
    def is_shared(self) -> bool:
        """Whether it is the total of an asymmetric element's phases."""
        return self.element in ASYMMETRIC.values() and self.phase is None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        self._only_with(self.element in ASYMMETRIC.values(), ("phase",), "an asymmetric_load or asymmetric_sgen")
        if self.element == "gen" and self.is_reactive:
            raise ValueError("A gen holds a voltage, so its reactive power cannot follow a profile")
        self._only_with(self.element != "gen" and not self.is_reactive, ("reactive",), "a load's or sgen's P")
        return self


class PeriodSpec(Table):
    """The time to run. Without this table, it is all the time that the data share.

    docs/guides/study-files.md says how files with different steps, spans and zones are lined up.
    """

    start: Moment | None = None
    """Such as `2025-06-02`, `2025-06-02 06:00:00` or `96`. With dated data, step 0 is the first time that all share."""
    end: Moment | None = None
    """Written as `start` is. The end itself is not included."""
    step_minutes: Annotated[float, Field(ge=1e-3, le=1e6)] | None = None
    """By default, the shortest step of the profiles. It is required if they have no dates, or uneven times."""
    timezone: str | None = None
    """Such as `"Europe/Berlin"`: the zone of `start`, `end`, tariffs, the results, and each file that names none.

    By default, that of the first file. Give it if any file crosses a clock change.
    """
