"""The things that a plan decides, a file each. Each has an adapter in `grid/adapters/` that reads and writes its table."""
