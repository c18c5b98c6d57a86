"""What a run knew of the future, in words. The report says so, because perfect foresight flatters."""

from pp_bess_mpc.report.headline.opening import KeyFigure
from pp_bess_mpc.results.comparing import title_of
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.other_runs import CLOSED_LOOP

_FLATTERS = "A real controller knows less, and will usually gain less."
_PERFECT = ("Perfect foresight", f"Load and generation were known in advance. {_FLATTERS}")
_SMOOTHED = ("Smoothed foresight", f"A moving average of the true future. {_FLATTERS}")
_NOT_NEEDED = (
    "None needed",
    "No profile drives a load or generation. Prices were known in advance, or from their publication if that is given.",
)
_READING_AHEAD = ("Perfect foresight", "Smoothed foresight", "Noisy foresight")
_FORECASTS = {
    "perfect": _PERFECT,
    "Forecaster(": _PERFECT,
    "moving_average": _SMOOTHED,
    "MovingAverage(": _SMOOTHED,
    "persistence": ("Persistence", "Each day was expected to be like the last. No profile was read ahead."),
    "cautious": ("Cautious", "Each hour was expected to be as hard as in the last week. No profile was read ahead."),
    "NoisyForecast(": ("Noisy foresight", "The true future with random errors, which are kinder than real ones."),
    "frames for ": ("Given forecasts", "Profiles that they leave out were known in advance."),
}
"""By how the setting `forecast` begins."""


def forecast_words(setting: object) -> tuple[str, str]:
    """The forecast's name, and what it means."""
    text = str(setting)
    return next((words for start, words in _FORECASTS.items() if text.startswith(start)), ("Custom", text))


def reads_ahead(forecast: object) -> bool:
    """Whether this `forecast` setting looks at the true future. A user's own forecast is assumed not to."""
    return forecast_words(forecast)[0] in _READING_AHEAD


def own_forecast(result: RunData) -> tuple[str, str]:
    """As `forecast_words`, for what this run really knew."""
    if "forecast" not in result.settings:
        return "None", "This controller does not look ahead."
    if title_of(result) == "MPC" and not result.settings.get("has_profiles", True):
        return _NOT_NEEDED
    return forecast_words(result.settings["forecast"])


def has_foresight(result: RunData) -> bool:
    """Whether the run knew more than a controller that could be built."""
    return title_of(result) == "Schedule" or own_forecast(result)[0] in _READING_AHEAD


def assumed_forecast(result: RunData) -> KeyFigure:
    """The forecast behind the leading figures. If the report adds a closed loop, they come from that."""
    own = own_forecast(result)
    if CLOSED_LOOP not in result.other_runs.index:
        return KeyFigure("Forecast assumed", *own)
    name, meaning = forecast_words(result.other_runs.forecast[CLOSED_LOOP])
    others = f"The plots, and all figures not marked as in closed loop, have {own[0].lower()}."
    return KeyFigure("Forecast in closed loop", name, f"{meaning} {others}")
