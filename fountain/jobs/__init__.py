"""Private: one module for each verb, and the reader and writer that they share."""
