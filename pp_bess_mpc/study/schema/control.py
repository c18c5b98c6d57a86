"""The table `[controller]`."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pp_bess_mpc.study.schema.objective import ObjectiveSpec
from pp_bess_mpc.study.schema.values import Elements, File, NotNegative, Percent, Positive, Seed, Table, give

_Dispatch = Annotated[
    Literal["controllable"] | dict[Literal["sgen", "gen", "load", "trafo", "trafo3w"], Elements],
    give('"controllable", or lists of sgen, gen, load, trafo and trafo3w, such as { gen = [0], sgen = ["Roof"] }'),
]


class RuleSpec(Table, title="A rule of your own"):
    """As in `rule = { file = "my_rule.py", function = "evening" }`. See docs/guides/own-rule.md."""

    file: File
    """A Python file. It is run as code."""
    function: str
    """The name of the rule in it."""


class ForecastSpec(Table):
    """What the controller expects of later steps. The type alone will do, as in `forecast = "persistence"`."""

    arguments_of = ("MovingAverage", "NoisyForecast")

    type: Literal["perfect", "moving_average", "persistence", "cautious", "noisy"]
    """docs/guides/forecasts.md compares them. Only `"persistence"` and `"cautious"` never read ahead."""
    window: int | None = None
    error: NotNegative | None = None
    seed: Seed | None = None

    @model_validator(mode="after")
    def _own_keys(self) -> Self:
        self._only_with(self.type == "moving_average", ("window",), 'type = "moving_average"')
        self._only_with(self.type == "noisy", ("error", "seed"), 'type = "noisy"')
        return self


class ControllerSpec(Table):
    """What sets the batteries' power, and to what end."""

    arguments_of = ("MPCController", "MPCController.run")

    type: Literal["mpc", "idle", "self_consumption", "rule", "schedule", "size", "host"] = "mpc"
    """`"idle"` and `"self_consumption"` are the baselines, and `"rule"` is your own.

    These three ignore the keys that concern a plan: they use `objective`, `storage`, `dispatch`, `three_phase` and
    `plant`. With `"schedule"`, `"size"` or `"host"`, a run or a sweep does what the command of that name does.
    """
    rule: RuleSpec | None = None
    """The rule for `type = "rule"`."""
    rules: dict[str, RuleSpec] = {}
    """Rules that are run as well, and set beside the controller in the report."""
    plant: Literal["auto", "pandapower"] = "auto"
    objective: ObjectiveSpec = ObjectiveSpec(losses=1.0)
    """By default the losses are kept low, as with `losses = 1`."""
    storage: Elements | None = None
    """The batteries to control. By default, all that are in service."""
    replan_steps: Annotated[int, Field(ge=1)] = 1
    three_phase: bool = False
    """Model each phase, as in docs/guides/three-phase.md. `check` lists the data that the net lacks for it."""
    horizon_steps: Annotated[int | list[int], give("a number of steps, or a list of block lengths")] | None = None
    """How many steps the MPC looks ahead. It is required with `[net]`. A `[site]` looks a day ahead by default.

    A list such as `[1, 1, 2, 4]` plans later steps in blocks of so many, which is faster.
    """
    forecast: Annotated[
        ForecastSpec, BeforeValidator(lambda value: {"type": value} if isinstance(value, str) else value)
    ] = ForecastSpec(type="perfect")
    """A forecast's name will do too, such as `"persistence"`. By default, `"perfect"`."""
    curtail: Annotated[bool | list[int | str], give("true, false, or a list of sgens")] = False
    """The sgens that may be curtailed to hold a limit. `true` is all of them, asymmetric ones too.

    Those in an island or behind a converter always may be.
    """
    final_soc_percent: Percent | None = None
    stored_value: NotNegative | None = None
    foresee_schedules: bool = True
    explain: bool = False
    formulation: Literal["convex", "paper", "nonconvex"] = "convex"
    constant_efficiency: bool = False
    curtail_price: NotNegative | None = None
    shed_price: NotNegative | None = None
    time_limit_s: Positive | None = None
    dispatch: _Dispatch | None = None
    """Other elements for the plan to control, such as `{ gen = ["Diesel set"], trafo = [0] }`.

    The tables are `sgen`, `gen`, `load`, `trafo` and `trafo3w`. `"controllable"` takes what pandapower's OPF would
    move.
    """
