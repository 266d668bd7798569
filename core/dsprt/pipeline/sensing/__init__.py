"""From a sensor's readings to its LLRs."""
