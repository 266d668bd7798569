"""Files that start a network in containers, or on real hosts."""

DEPLOYED_WAIT_S = 3600
"""The coordinator answers only once it has worked out the thresholds, which can take minutes."""
