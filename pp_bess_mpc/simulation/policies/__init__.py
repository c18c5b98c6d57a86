"""What decides the setpoints: the MPC, a rule, or a plan that is followed."""
