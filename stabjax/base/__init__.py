"""What every layer of the package rests on: input checks, pytrees and devices."""
