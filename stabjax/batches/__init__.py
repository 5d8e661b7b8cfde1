"""Many inversions at once, on all devices; begin with `invert`."""
