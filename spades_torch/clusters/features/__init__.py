"""What the rule for clusters is told of two groups of components."""
