"""Scattering as a client of the search: data, spaces of potentials and results."""
