"""Start a whole network on this machine, keep it alive, and clean up."""
