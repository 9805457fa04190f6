"""One module a subcommand, each with a function `command`, or an `app` for a group."""
