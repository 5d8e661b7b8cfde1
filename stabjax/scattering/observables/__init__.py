"""From partial waves to what is measured. `functions` has the public calls."""
