"""The fitted mixture, its algebra and its JSON."""
