"""The fitted mixture, its JSON, and the passes that make it."""
