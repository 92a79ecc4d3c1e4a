"""Floating-point computations that carry a proven bound on their own error."""
