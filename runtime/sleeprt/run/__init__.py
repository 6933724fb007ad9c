"""The run folder: a night's settings, results and signal, safe against a crash at any moment."""
