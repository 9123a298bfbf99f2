"""Checked rows, streams of batches and passes over them."""
