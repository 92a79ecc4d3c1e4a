"""The arguments that `verify` and `peak` share."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from underreach_plugin.analysis.explore import Exploration, Finding
from underreach_plugin.analysis.goals import Goal
from underreach_plugin.analysis.splitting import Splitting
from underreach_plugin.analysis.window import checked_window, last_time
from underreach_plugin.checks.arguments import as_choice, as_number
from underreach_plugin.checks.deadline import Deadline
from underreach_plugin.conversion.adapt import as_problem, first_system, split_family
from underreach_plugin.errors import ArgumentTypeError
from underreach_plugin.models.view import output_view
from underreach_plugin.timing.timeline import BaseSchedule


class Question:
    """A problem, the coordinates that are asked about, and the times.

    Attributes
    ----------
    problem : Problem
        It ends with the window. If that is infinite, its horizon is a mere placeholder.
    space : View or None
        The outputs, or None for the states. `words` says which, and `names` are their own, if any.
    """

    def __init__(
        self,
        system: Any,
        X0: Any,
        U: Any,
        horizon: Any,
        inputs: Any,
        space: Any,
        during: Any,
        time_limit: Any,
    ) -> None:
        self.deadline = Deadline(as_number(time_limit, "time_limit"))
        endless = isinstance(horizon, numbers.Real) and horizon == math.inf
        self._family, system = split_family(system, U, endless and last_time(during) == math.inf)
        given, system = system, first_system(system)
        given = given if isinstance(given, BaseSchedule) else system
        length, last = (system.dt or 1.0, last_time(during)) if endless else (horizon, None)
        problem = as_problem(given, X0, U, length, inputs, last=last)[0]
        self.problem, self.window = checked_window(problem, during, endless)
        self.words = as_choice(space, "space", ("states", "outputs"))
        self.space = output_view(problem) if space == "outputs" else None
        self.dim = system.n_states if self.space is None else len(self.space.L.mid)
        self.names = system.states if self.space is None else system.outputs

    def explored(
        self, goals: Sequence[Goal], label: str, executor: Any, stable_only: bool = False
    ) -> Finding:
        """Search the window for these goals. With a `label`, show progress."""
        if executor is not None and not hasattr(executor, "submit"):
            raise ArgumentTypeError(
                f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}."
            )
        if self._family is None:
            return Exploration(self.problem, goals, self.deadline, label).run(
                self.window, stable_only
            )
        executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        return Splitting(self._family, self.problem, goals, self.deadline, label, executor).run(
            self.window
        )

    @property
    def labels(self) -> list[str]:
        """What to call each coordinate in a sentence."""
        letter = "x" if self.space is None else "y"
        return list(self.names or (f"{letter}[{k}]" for k in range(self.dim)))
