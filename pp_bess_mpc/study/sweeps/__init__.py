"""Running a study over sizes, sites, settings and seeds."""
