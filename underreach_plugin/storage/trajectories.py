"""The fields of a trajectory, with the system and the run that `resampled` and `outputs` need."""

import numpy as np

from underreach_plugin.files.record import Fields, Record
from underreach_plugin.storage.schedules import read_schedule, write_schedule
from underreach_plugin.storage.systems import read_system, write_system
from underreach_plugin.system import LinearSystem
from underreach_plugin.timing.timeline import BaseSchedule
from underreach_plugin.trajectory import Origin, Trajectory, origin_of


def write_trajectory(shown: Trajectory) -> Fields:
    """Keep the states too, so that they do not depend on a later release's simulation."""
    origin = origin_of(shown)
    return {
        **_write_samples(shown),
        "space": "outputs" if origin.outputs else "states",
        "backward": origin.run._backward,
        "system": write_system(origin.run._system),
        "schedule": origin.run._schedule and write_schedule(origin.run._schedule),
        "run": None if origin.run is shown else _write_samples(origin.run),
    }


def read_trajectory(record: Record) -> Trajectory:
    """Return the trajectory, which remembers its original run if it had one."""
    system, backward = read_system(record.part("system")), record.flag("backward")
    outputs = record.text("space", "states", "outputs") == "outputs"
    part = record.part("schedule")
    schedule = read_schedule(part) if "durations" in part else None
    if schedule is not None:
        fits = repr(schedule.phases[0].system) == repr(system)
        record.require(fits, "schedule", "does not start with a system like that of the run")
    if not outputs and "times" not in record.part("run"):
        return _read_samples(record, system, schedule, system.n_states, backward)
    run = _read_samples(record.part("run"), system, schedule, system.n_states, backward)
    width = record.part("system").shape("C")[0] if outputs else system.n_states
    return _read_samples(record, system, schedule, width, False, Origin(run, outputs))


def _write_samples(run: Trajectory) -> Fields:
    return {name: getattr(run, name) for name in ("x0", "times", "inputs", "final_input", "states")}


def _read_samples(
    record: Record,
    system: LinearSystem,
    schedule: BaseSchedule | None,
    width: int,
    backward: bool,
    origin: Origin | None = None,
) -> Trajectory:
    length, m = record.length("times"), system.n_inputs
    inputs, states = record.array("inputs", length - 1, m), record.array("states", length, width)
    times = record.vector("times")
    record.require((np.diff(times) >= 0).all(), "times", "is out of order")
    x0, final = record.vector("x0", width), record.vector("final_input", m)
    return Trajectory(system, x0, times, inputs, final, states, backward, origin, schedule)
