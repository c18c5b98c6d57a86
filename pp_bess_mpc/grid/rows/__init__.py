"""What do the rows say? Batteries, dispatched units, their costs, and what the controller may do to each."""
