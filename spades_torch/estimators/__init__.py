"""What users call: `Spades` and `SpadesMixture`, above all that they use."""
