"""From a run's records to its summary, live and simulated alike."""
