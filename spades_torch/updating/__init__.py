"""Bring a fitted model up to date with new rows."""
