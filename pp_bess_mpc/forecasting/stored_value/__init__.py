"""What is energy in the batteries worth beyond the horizon? `valuation.py` is the place to begin."""
