"""Private: where bytes live."""
