"""Network-aware model predictive control of batteries for pandapower time series.

The names in `__all__` are the public interface. The subpackages other than `cases` are private.

The names come from `_public.py` on first use. pandapower and cvxpy take seconds to import,
and `--help` should not wait for them.
"""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING

__version__ = _version("pp-bess-mpc")

if TYPE_CHECKING:
    from pp_bess_mpc._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name.isidentifier() and not name.startswith("__") and _find_spec(f"{__name__}.{name}"):
            return _import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = _import_module(f"{__name__}._public")
            if name in ("__all__", *public.__all__):
                return globals().setdefault(name, getattr(public, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
