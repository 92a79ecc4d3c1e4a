"""Answers drawn from reachable sets: validation, safety and steering."""
