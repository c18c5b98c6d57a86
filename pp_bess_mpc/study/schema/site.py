"""The table `[site]`: a load and perhaps PV behind one meter."""

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from pp_bess_mpc.study.schema.profiles import PowerFile, ReaderOptions
from pp_bess_mpc.study.schema.values import NotNegative, Percent, Positive, Table, TableFile


class MeterFile(PowerFile):
    """One column of a file, as in `load = { file = "meter.csv", unit = "kWh" }`."""

    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"]
    """What the values are: a mean power, or the energy of each row."""
    column: str | None = None
    """The column to read, if the file has several."""


class PvFile(MeterFile, title="PV from a file"):
    """Measured or simulated output, as in `pv = { file = "pv.csv", unit = "kW" }`."""

    kwp: Positive | None = None
    """The size of the array that gave this output. It does not scale the profile. By default, the highest output."""


class ArraySpec(ReaderOptions, title="PV from the weather"):
    """An array that is modelled with pvlib, as in `pv = { kwp = 300, weather = "tmy.epw", tilt = 15 }`.

    The model has Hay and Davies's sky, reflection at the glass, Faiman's cell temperature, and 0.35 % less power for
    each kelvin. If only `ghi` is given, Erbs's model splits it into direct and diffuse light.

    Weather from other years is matched to the load by date. The load needs a time zone, so that the sun can be lined up
    with it. A note gives the yield, and another comes if the file's daylight is over 40 minutes from the sun's.
    """

    kwp: NotNegative
    """The array's size. Its output is capped there."""
    weather: TableFile
    """An EPW or TMY3 file, a typical year from PVGIS, or any table with `ghi` in W/m² by the hour or finer.

    `dni`, `dhi`, `temp_air` and `wind_speed` are used if they are there.
    """
    tilt: Annotated[float, Field(ge=0, le=90)] = 15
    """Degrees from level."""
    azimuth: Annotated[float, Field(ge=0, le=360)] | None = None
    """Degrees clockwise from north. By default the array faces the equator."""
    losses_percent: Percent = 14
    """What is lost in the inverter and the cables, and to dirt and shade."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """Degrees north. By default, as the weather file says."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """Degrees east. Give both this and `latitude`, or neither."""

    @model_validator(mode="after")
    def _has_a_whole_place(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("Give both latitude and longitude, or neither")
        return self


_Pv = Annotated[
    Annotated[PvFile, Tag("<file>")] | Annotated[ArraySpec, Tag("<array>")],
    Discriminator(lambda value: "<file>" if isinstance(value, dict) and "file" in value else "<array>"),
]


class SiteSpec(Table):
    """In place of `[net]`, for a site that has only a meter. Its net is one bus, with no losses and no limits.

    `[[batteries]]` then need no `bus`, and `[sizing]` no `buses`. The elements are named `Site` (the bus), `Grid`,
    `Load` and `PV`.
    """

    load: MeterFile
    """What the site consumes."""
    pv: _Pv | None = None
    """Generation that the load's file does not include already."""
