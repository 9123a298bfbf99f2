"""Atoms: their values, inner products and statistics. One file for each family."""
