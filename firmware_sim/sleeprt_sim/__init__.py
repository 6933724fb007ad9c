"""A simulated sleeper, and the device that measures and transmits. Nothing here is a person."""
