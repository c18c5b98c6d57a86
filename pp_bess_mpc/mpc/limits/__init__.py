"""What must a plan hold? The net's limits, contracts and reserves, and which of them a program includes."""
