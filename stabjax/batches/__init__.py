"""Many inversions at once, on all devices; begin with `invert`."""

from stabjax.batches.invert import invert_batch

__all__ = ["invert_batch"]
