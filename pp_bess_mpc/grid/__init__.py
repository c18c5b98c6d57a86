"""Creating, checking and reading pandapower nets. Only internals.py imports pandapower's private modules."""
