"""The simulated sleeper: stages, brain, eyes, muscle and heart."""

from sleeprt_sim.body.course import Course, draw_course, wander
from sleeprt_sim.body.events import brain_events
from sleeprt_sim.body.heart import beats_at, breathing, draw_beats
from sleeprt_sim.body.hypnogram import draw_hypnogram
from sleeprt_sim.body.ppg import SHAPE_POINTS, PulseStock, draw_movement, render_pulses
from sleeprt_sim.body.sleeper import simulate_signals
from sleeprt_sim.body.wearable import (
    Series,
    activity_counts,
    as_table,
    beat_intervals,
    heart_rate,
    wearable_source,
)

__all__ = [
    "SHAPE_POINTS",
    "Course",
    "PulseStock",
    "Series",
    "activity_counts",
    "as_table",
    "beat_intervals",
    "beats_at",
    "brain_events",
    "breathing",
    "draw_beats",
    "draw_course",
    "draw_hypnogram",
    "draw_movement",
    "heart_rate",
    "render_pulses",
    "simulate_signals",
    "wander",
    "wearable_source",
]
