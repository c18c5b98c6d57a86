"""Riding through: an outage from every step of a run, all followed side by side."""
