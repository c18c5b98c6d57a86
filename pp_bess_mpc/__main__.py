"""`python -m pp_bess_mpc` is the command `pp-bess-mpc`."""

import sys

from pp_bess_mpc.study.cli import main

if __name__ == "__main__":
    sys.exit(main())
