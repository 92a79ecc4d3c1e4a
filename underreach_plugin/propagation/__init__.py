"""Discretisation and propagation with proven errors, shared by the methods and by `verify`."""
