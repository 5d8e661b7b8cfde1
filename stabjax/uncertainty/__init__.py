"""Whether the data determines the answer, as arrays; begin with `verdict`. Knows no physics."""
