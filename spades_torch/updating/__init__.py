"""`partial_fit`: keep a sample of the rows, fit it again when needed, and match the numbers of the clusters."""
