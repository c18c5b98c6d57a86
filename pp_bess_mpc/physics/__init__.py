"""Cells, converters and the network's equations, in numpy and scipy only."""
