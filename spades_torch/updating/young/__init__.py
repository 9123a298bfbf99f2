"""A young fit: its cells, its searches and the late groups that they find."""
