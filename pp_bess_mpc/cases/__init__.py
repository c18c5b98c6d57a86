"""Ready nets, with their profiles and batteries but no battery controller."""

from pp_bess_mpc.cases._ieee13 import ieee13_microgrid
from pp_bess_mpc.cases._simbench import simbench_grid
from pp_bess_mpc.cases._site import site

__all__ = ["ieee13_microgrid", "simbench_grid", "site"]
