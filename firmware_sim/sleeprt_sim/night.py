"""The first release's examples import this name from here, and programs were copied from them."""

from sleeprt_sim.body.night import simulate_night

__all__ = ["simulate_night"]
