"""The things that a plan decides, a file each. Each has a twin in `grid/twins/` that reads and writes its table."""
