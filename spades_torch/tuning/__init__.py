"""Rules that choose the penalty or the support size."""
