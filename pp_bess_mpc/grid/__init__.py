"""Creating, checking and reading pandapower nets. The sole user of private pandapower."""
