"""Darcy flow, steady or transient: discretisation, boundaries, multigrid and block upscaling."""
