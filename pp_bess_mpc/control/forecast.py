"""A pickled result may hold a forecast under this module's path."""

from pp_bess_mpc.forecasting.forecasters import MovingAverage, NoisyForecast

__all__ = ["MovingAverage", "NoisyForecast"]
