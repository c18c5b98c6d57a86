"""What the plant's load flows amount to: totals, stored energy and violations, for any number of steps at once."""
