"""Adapters between underreach_plugin and other toolboxes, one a file, found by entry point."""

from typing import Any


def comes_from(thing: Any, package: str) -> bool:
    """Tell whether the class of `thing`, or one of its bases, is defined in `package`."""
    return any(f"{base.__module__}.".startswith(f"{package}.") for base in type(thing).__mro__)
