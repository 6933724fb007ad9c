"""Live devices, through LSL or BrainFlow."""
