"""Files that start a network in containers, or on real hosts."""
