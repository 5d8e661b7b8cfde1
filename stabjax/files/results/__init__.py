"""Results as versioned JSON. `docs/results.md` describes the format."""
