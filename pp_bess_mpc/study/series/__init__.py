"""From a study's files to the profiles and prices on the run's time axis."""
