"""Read or generate a scenario's graph. Start at `loading`."""
