"""Methods, reductions and adapters from outside."""

import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import underreach_plugin as ur

UNIT = ur.Zonotope.from_box([-1, -1], [1, 1])

PLUGIN = """
import underreach_plugin as ur

def stand_still(problem, *, grow=1.0):
    return [ur.Zonotope(problem.X0.center, grow * problem.X0.generators)] * (problem.steps + 1)

METHOD = ur.Method(stand_still, "inner")
FIRST = ur.Reduction(lambda Z, count: ur.Zonotope(Z.center, Z.generators[:, :count]), "inner")

class Interval:
    def __init__(self, low, high):
        self.low, self.high = low, high

class IntervalAdapter(ur.Adapter):
    def accepts(self, thing):
        return isinstance(thing, Interval)
    def convert(self, thing):
        return ur.Polytope([[1], [-1]], [thing.high, -thing.low])
    def restore(self, zonotope):
        return Interval(*(float(end[0]) for end in zonotope.bounds()))
"""

ENTRY_POINTS = """
[underreach.methods]
still = tiny:METHOD
broken = tiny:MISSING
[underreach.reductions]
first = tiny:FIRST
[underreach.adapters]
absent = no_such_module:Adapter
interval = tiny:IntervalAdapter
"""

USE = """
import underreach_plugin as ur
assert {"still", "under"} <= set(ur.methods()) and "first" in ur.reductions()
import tiny
tube = ur.reach([[0]], tiny.Interval(0, 4), horizon=1, steps=3, method="still", grow=0.5)
print(tube[-1].low, tube[-1].high, round(tube.support([1])[-1], 9))
print(ur.reduce(ur.Zonotope([0], [[3, 2]]), 1, "first"))
try:
    ur.reach([[0]], [0], horizon=1, method="broken")
except ur.UnderreachError as error:
    print(error)
"""


def test_an_installed_package_is_found_by_entry_point(tmp_path):
    wheel, info = tmp_path / "tiny-1-py3-none-any.whl", "tiny-1.dist-info"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("tiny.py", PLUGIN)
        archive.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: tiny\nVersion: 1\n")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        archive.writestr(f"{info}/entry_points.txt", ENTRY_POINTS)
        archive.writestr(f"{info}/RECORD", "")
    site = tmp_path / "site"
    install = [sys.executable, "-m", "pip", "install", "--no-index", "--target", site, wheel]
    subprocess.run(install, check=True, capture_output=True)
    environment = {**os.environ, "PYTHONPATH": str(site)}
    lines = subprocess.check_output(
        [sys.executable, "-c", USE], env=environment, text=True
    ).splitlines()
    assert lines[:2] == ["1.0 3.0 3.0", "Zonotope([0.0], [[3.0]])"]
    assert "'broken' (tiny:MISSING) failed to load" in lines[2]


def test_a_registered_method_gets_projection_reduction_and_checks():
    wide = ur.Zonotope([0, 0], [[1, 1, 1], [1, 0, -1]])
    method = ur.Method(lambda problem: [wide] * (problem.steps + 1), "outer")
    ur.register_method("wide", method, replace=True)
    tube = ur.reach(np.zeros((2, 2)), UNIT, horizon=1, steps=2, method="wide", max_order=1)
    assert tube[1].generators == pytest.approx(np.diag([3, 2]))
    assert np.ravel(tube.project([[1, 1]])[2].bounds()) == pytest.approx([-3, 3])
    with pytest.raises(ur.ArgumentError, match="discrete"):
        ur.reach(ur.LinearSystem(np.eye(2), dt=1), UNIT, horizon=1, method="wide")
    with pytest.raises(ur.ArgumentError, match="replace=True"):
        ur.register_method("under", method)


def test_plugins_that_return_the_wrong_thing_are_caught():
    ur.register_method("short", ur.Method(lambda problem: [problem.X0], "inner"), replace=True)
    with pytest.raises(ur.UnderreachError, match="3 zonotopes"):
        ur.reach(np.eye(2), UNIT, horizon=1, steps=2, method="short")
    ur.register_reduction("idle", ur.Reduction(lambda Z, count: Z, "inner"), replace=True)
    with pytest.raises(ur.UnderreachError, match="at most 2 generators"):
        ur.reduce(UNIT + UNIT, 1, "idle")
