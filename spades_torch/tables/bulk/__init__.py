"""The quick way through large text files."""
