"""Quadrature, roots, optimisers, splines and the status codes that they share."""
