"""The cut model, its minimiser, and the curvature that a program justifies."""
