"""The passes that make a mixture: their settings, their state, and the model that they end in."""
