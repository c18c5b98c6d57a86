"""The things that a plan decides, a file each. `grid/adapters/` reads and writes their tables."""
