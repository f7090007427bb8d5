"""Private: which symbols make up each packet, for every code."""
