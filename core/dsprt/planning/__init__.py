"""What is worked out before a run: the plan that daemons follow, and the design that users read."""
