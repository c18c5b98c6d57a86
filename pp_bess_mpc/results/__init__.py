"""What a run leaves: tables, summary, plots and report."""
