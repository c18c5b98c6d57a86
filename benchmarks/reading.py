"""Time and memory of reading a year of minutes for 100 columns. Usage: python benchmarks/reading.py"""

import tempfile
from pathlib import Path
from time import process_time

from common import in_new_process, print_table

import numpy as np
import pandas as pd
from timing import peak_mb

import pp_bess_mpc as bess


def write(path: Path) -> None:
    minutes = pd.date_range("2025-01-01", "2026-01-01", freq="min", inclusive="left", name="time")
    load_kw = np.random.default_rng(0).uniform(0, 100, (len(minutes), 100)).round(4)
    pd.DataFrame(load_kw, minutes).add_prefix("load ").to_csv(path)


def read(path: Path, by_pandas: bool) -> tuple[float, float]:
    """Seconds of processor time, and the process's peak in MB."""
    reader, start = pd.read_csv if by_pandas else bess.read_profiles, process_time()
    reader(path)
    return process_time() - start, peak_mb()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "load.csv"
        write(file)
        readers = {"read_profiles": False, "pandas.read_csv": True}
        rows = ([name, *in_new_process(read, file, by_pandas)] for name, by_pandas in readers.items())
        print_table([f"{file.stat().st_size / 1e6:.0f} MB of CSV", "seconds", "peak MB"], rows)
