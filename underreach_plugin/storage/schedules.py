"""The fields of phases and schedules. A system or a reset that several phases share stands once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from underreach_plugin.checks import limits
from underreach_plugin.checks.deadline import checkpoint
from underreach_plugin.files.record import Fields, Record
from underreach_plugin.schedule import Phase, Schedule
from underreach_plugin.storage.systems import read_system, write_system
from underreach_plugin.timing.timeline import BasePhase, BaseSchedule


def write_phase(phase: BasePhase) -> Fields:
    """Write a phase as a schedule that has no other."""
    return write_schedule(BaseSchedule([phase], False))


def read_phase(record: Record) -> Phase:
    """Return the only phase."""
    record.length("durations", 1)
    phase: Phase = read_schedule(record).phases[0]
    return phase


def write_schedule(schedule: BaseSchedule) -> Fields:
    """Give each phase the number of its system, and that of its reset or 0."""
    phases, (systems, resets) = schedule._phases, schedule._kinds
    named = [
        (k, phase.system.states, phase.system.inputs, phase.system.outputs)
        for k, phase in zip(systems, phases, strict=True)
    ]
    numbers, firsts = numbered(named)
    jumps, jumping = numbered([k if phases[k].reset else None for k in resets])
    pairs = [reset for k in jumping if (reset := phases[k].reset)]
    return {
        "durations": [phase.duration for phase in phases],
        "repeat": schedule._repeat,
        "systems": numbers,
        "resets": jumps,
        "R": np.vstack([R for R, _ in pairs]) if pairs else None,
        "r": np.array([r for _, r in pairs]) if pairs else None,
        **{f"system{i}": write_system(phases[k].system) for i, k in enumerate(firsts, 1)},
    }


def read_schedule(record: Record) -> Schedule:
    """Return the schedule, which checks its phases again."""
    count = record.length("durations")
    record.require(0 < count <= limits.PHASES, "durations", f"has {count:,} entries")
    numbers, jumps = read_numbers(record, "systems", count), record.counts("resets", count)
    systems = {}
    for i in dict.fromkeys(numbers):
        checkpoint()
        systems[i] = read_system(record.part(f"system{i}"))
    resets: list[object] = [None]
    if most := max(jumps):
        n = systems[numbers[0]].n_states
        R, r = record.array("R", most * n, n), record.array("r", most, n)
        resets += zip(R.reshape(most, n, n), r, strict=True)
    keys = list(zip(numbers, record.vector("durations", finite=False).tolist(), jumps, strict=True))
    phases = {key: Phase(systems[key[0]], key[1], resets[key[2]]) for key in dict.fromkeys(keys)}
    return Schedule([phases[key] for key in keys], record.flag("repeat"))


def numbered(keys: Sequence[object]) -> tuple[list[int], list[int]]:
    """Return a number from 1 for each different key, or 0 for None, and where each first stands."""
    firsts: dict[object, int] = {}
    for k, key in enumerate(keys):
        if key is not None:
            firsts.setdefault(key, k)
    numbers = {key: i for i, key in enumerate(firsts, 1)}
    return [numbers.get(key, 0) for key in keys], list(firsts.values())


def read_numbers(record: Record, name: str, count: int | None = None) -> list[int]:
    """Read the numbers of groups, which start at 1."""
    numbers = record.counts(name, count)
    record.require(min(numbers, default=0) > 0, name, "must hold numbers from 1 up")
    return numbers
