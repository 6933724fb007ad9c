"""The run folder: a night's results and signal on disk, safe against a crash."""
