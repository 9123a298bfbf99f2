"""Group components into clusters, and label rows with them."""
