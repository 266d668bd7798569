"""A run on disk: its folder, its SQLite file, and what is read back from it."""
