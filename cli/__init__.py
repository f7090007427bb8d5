"""Private: the `fountain` command, one module for each subcommand."""
