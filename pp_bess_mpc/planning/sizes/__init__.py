"""The steps of `size_batteries`: its candidates, the one problem, its lower bound, and the runs that follow."""
