"""The daemon that stores the records."""
