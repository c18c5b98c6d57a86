"""The network's part of the program: linearised or exact, for each switching state in the horizon."""
