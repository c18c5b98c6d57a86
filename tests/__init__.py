"""The folders mirror the packages. `drawn/` has the random tests of all at once, and `support/` what tests share."""
