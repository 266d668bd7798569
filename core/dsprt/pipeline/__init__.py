"""What a node does in a slot: from a reading to an LLR, to a statistic, to a decision."""
