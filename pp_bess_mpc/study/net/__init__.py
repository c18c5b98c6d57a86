"""From a study file to its net: batteries, changed elements and schedules."""
