"""Reading and writing many small files in one call."""
