"""The command line. Each module adds one command, except `solving`, which they share."""
