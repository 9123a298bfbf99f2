"""What the rows that lie near each other tell, before any model."""
