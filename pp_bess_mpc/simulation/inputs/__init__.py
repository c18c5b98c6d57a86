"""A run's settings, and the one check of those and of the net before its first step."""
