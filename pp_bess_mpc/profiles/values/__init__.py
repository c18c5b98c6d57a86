"""From cells to numbers: decimal marks, gaps and meter readings."""
