"""One module for each subcommand. A command returns its exit status."""
