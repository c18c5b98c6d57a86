"""The optimisation problem and its solvers. Nothing here knows pandapower."""
