"""A result as people see it: plots, the page and short texts."""
