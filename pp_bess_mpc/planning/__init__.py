"""Whole periods planned at once: the best schedule, and the best sizes."""
