"""Stating and solving convex programs over a horizon. Only matrices and cones: nothing here knows of power."""
