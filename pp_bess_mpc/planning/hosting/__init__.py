"""Hosting capacity: how much more generation or load a net can take."""
