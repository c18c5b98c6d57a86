"""What turns setpoints into voltages and flows: pandapower's load flow, and a built-in one that pandapower checks."""
