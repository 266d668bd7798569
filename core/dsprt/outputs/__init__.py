"""What comes out of a run: messages and records, troubles and incidents, and the summary."""
