"""What a run leaves, as data: tables, events and summary, and how they are saved and loaded."""
