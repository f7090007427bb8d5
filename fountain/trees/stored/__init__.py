"""The repair file on storage: opening any version, recovering blocks, and healing it."""
