"""What does a plan cost? From the terms in `terms/` to the costs of a program."""
