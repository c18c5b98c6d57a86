"""What changes in a run? Profiles, schedules and switching, and noticing each."""
