"""Faults that a scenario or a user injects."""
