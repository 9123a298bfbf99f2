"""The `spades-torch` command: table readers, result files and the report."""
