"""Unbalanced nets, with `runpp_3ph` as the plant."""
