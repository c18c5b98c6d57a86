"""The planner's steps around a solve: its start, what to amend, whole choices, and the first move."""
