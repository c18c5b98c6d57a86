"""Reading load, PV, price and weather profiles from CSV, TSV, xlsx, Parquet, JSON and weather files."""

from pp_bess_mpc.profiles.reader import column_names, read_profiles
from pp_bess_mpc.profiles.resampling import resample
from pp_bess_mpc.profiles.tariffs import time_of_use

__all__ = ["column_names", "read_profiles", "resample", "time_of_use"]
