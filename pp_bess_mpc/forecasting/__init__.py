"""What is known ahead: the time axis, profiles, schedules, prices, and the value of stored energy."""
