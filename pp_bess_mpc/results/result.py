"""A forwarding address. Pickles of release 0.1.0 name their class by this module; the package never imports it."""

from pkgutil import resolve_name
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "Result":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return resolve_name("pp_bess_mpc:Result")
