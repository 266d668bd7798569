"""A scenario made ready to run. Node daemons import `plan`, so this package imports nothing."""
