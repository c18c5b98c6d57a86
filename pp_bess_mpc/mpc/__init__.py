"""The optimisation problem, and the planner that solves it. Nothing here knows pandapower."""
