"""From a potential to phase shifts and cross sections. Knows nothing of searching or files."""
