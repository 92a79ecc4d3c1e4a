"""Time Hylaa on ./problem.npz. It is GPL, so this runs in an environment of its own."""

import time

import numpy as np
from hylaa import lputil
from hylaa.core import Core
from hylaa.hybrid_automaton import HybridAutomaton
from hylaa.settings import HylaaSettings
from hylaa.stateset import StateSet

data = dict(np.load("problem.npz"))
start = time.perf_counter()
automaton = HybridAutomaton()
mode, error = automaton.new_mode("run"), automaton.new_mode("error")
mode.set_dynamics(data["A"])
sides = np.eye(data["B"].shape[1])
mode.set_inputs(data["B"], np.r_[sides, -sides], np.r_[data["U"][1], -data["U"][0]])
for row, bound in zip(data["H"], data["h"], strict=True):
    automaton.new_transition(mode, error).set_guard([row], [bound])
settings = HylaaSettings(*data["time"])
settings.stdout = HylaaSettings.STDOUT_NONE
result = Core(automaton, settings).run([StateSet(lputil.from_box(data["X0"].tolist(), mode), mode)])
assert not result.has_concrete_error
print(time.perf_counter() - start)
