"""The first release's examples import `simulate_night` from here, and users have copied those examples."""

from sleeprt_sim.body.night import simulate_night

__all__ = ["simulate_night"]
