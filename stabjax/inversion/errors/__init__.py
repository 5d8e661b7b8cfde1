"""The errors that a file does not state: an added level, or a fitted error model."""
