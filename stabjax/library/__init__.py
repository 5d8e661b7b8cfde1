"""The search of a copy of EXFOR. Until a file must be read, it does without the import of JAX."""
