"""A grid of experiments."""
