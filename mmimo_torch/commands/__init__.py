"""The subcommands of `mmimo` and their options."""
