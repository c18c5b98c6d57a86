"""Study files, sweeps and the command line."""
