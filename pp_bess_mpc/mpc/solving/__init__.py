"""The planner's steps around a solve: its start, what to amend, either-or choices, and the first move."""
