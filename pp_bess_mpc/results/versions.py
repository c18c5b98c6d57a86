"""The versions of the software that computed a run. A stored run keeps them."""

import platform
from functools import cache
from importlib import metadata

PACKAGE = "pp-bess-mpc"
_LIBRARIES = ("pandapower", "cvxpy", "clarabel", "numpy", "scipy", "pandas")
Versions = dict[str, str]
"""By the package's name."""
UNRECORDED: Versions = {PACKAGE: "0.1.0"}
"""For a pickle or a stored controller that names no versions. Both releases that wrote such were called 0.1.0."""


@cache
def installed() -> Versions:
    return {name: metadata.version(name) for name in (PACKAGE, *_LIBRARIES)} | {"python": platform.python_version()}


def carried_on(earlier: Versions) -> Versions:
    """For a run that gets more steps now. Where a version has changed, both are named, as in "0.1.0 and 0.3.0"."""
    if earlier == installed():
        return earlier
    return {
        name: " and ".join(dict.fromkeys([*earlier.get(name, now).split(" and "), now]))
        for name, now in installed().items()
    }
