"""One module per `fesd` subcommand."""
