"""Questions about a whole period: the best schedule and sizes, hosting capacity, outages, and comparing runs."""
