"""What a column is: its scale, its grid and its relations to the others."""
