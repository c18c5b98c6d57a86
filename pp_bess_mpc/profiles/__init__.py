"""Reading load, PV, price and weather profiles from CSV, TSV, xlsx, Parquet, JSON and weather files."""

from pp_bess_mpc.profiles.reader import column_names, read_profiles
from pp_bess_mpc.profiles.resampling import resample

__all__ = ["column_names", "read_profiles", "resample"]
