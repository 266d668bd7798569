"""The sensor daemon."""
