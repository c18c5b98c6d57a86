"""The tables and lists of the page, a file each."""
