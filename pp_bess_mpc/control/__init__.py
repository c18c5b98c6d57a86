"""The pandapower controllers, their forecasts and their record."""
