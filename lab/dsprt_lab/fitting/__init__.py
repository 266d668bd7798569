"""From a recording to a scenario: a model for each sensor, and a weight that keeps it honest."""
