"""What a node does on its own decisions and incidents, as its own scenario file says."""
