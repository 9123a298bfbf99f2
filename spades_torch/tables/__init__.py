"""Read files as people save them into tables of numbers."""
