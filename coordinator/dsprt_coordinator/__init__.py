"""The coordinator, which keeps the clock, and the sink, which keeps the records."""
