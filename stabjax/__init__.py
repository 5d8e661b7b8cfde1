"""Inverse scattering by the Stability Index method."""
