"""Dispatch without optimisation, for the baselines and for a step that has no plan."""
