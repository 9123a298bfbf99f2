"""Components for classes: a mixture whose components each belong to one class, and the probabilities that it gives."""
