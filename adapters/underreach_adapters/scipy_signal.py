"""scipy.signal: state-space systems in."""

from typing import Any

import underreach_plugin as ur
from underreach_adapters import comes_from


class ScipySignalAdapter(ur.Adapter):
    """Translates `scipy.signal.StateSpace`, whose class, not its dt, tells the time base."""

    def accepts(self, thing: Any) -> bool:
        """Tell whether `thing` is a scipy.signal object."""
        return comes_from(thing, "scipy.signal")

    def convert(self, thing: Any) -> ur.LinearSystem:
        """Return the same system."""
        from scipy import signal

        if not isinstance(thing, signal.StateSpace):
            raise ur.ArgumentError(
                f"a {type(thing).__name__} is a transfer function, which has no states, so an "
                "initial set means nothing for it. Choose the states with system.to_ss()."
            )
        discrete = isinstance(thing, signal.dlti)
        if discrete and (thing.dt is True or not thing.dt):
            raise ur.ArgumentError(
                f"this discrete-time system has dt={thing.dt}, which leaves its sampling time "
                "unspecified. Build it with dt set to a positive number."
            )
        return ur.LinearSystem(
            thing.A, thing.B, thing.C, thing.D, dt=thing.dt if discrete else None
        )
