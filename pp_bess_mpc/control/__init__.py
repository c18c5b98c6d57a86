"""The pandapower controllers: their hooks, settling with other controllers, and their stored form."""
