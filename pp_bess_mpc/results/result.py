"""The first release's pickles look for `Result` in this module. The package itself never imports it."""

from pkgutil import resolve_name
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "Result":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return resolve_name("pp_bess_mpc:Result")
