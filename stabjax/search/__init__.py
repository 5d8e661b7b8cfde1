"""The Stability Index method for any inverse problem; begin with `irrs`. Knows no physics."""
