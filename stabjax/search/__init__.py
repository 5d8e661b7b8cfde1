"""IRRS, local methods and the verdict, for any inverse problem. Knows no physics."""
