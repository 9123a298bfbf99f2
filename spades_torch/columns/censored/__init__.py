"""Censored values under a mixture: how likely they are, and how far beyond their limits they lie."""
