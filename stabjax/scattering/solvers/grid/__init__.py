"""Choosing the grid on the host: survey the potential, lay out a mesh, and refine it by trials."""
