"""Network-aware model predictive control of batteries for pandapower time series."""
