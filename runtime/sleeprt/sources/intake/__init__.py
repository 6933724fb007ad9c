"""From a sender's raw samples and stamps to blocks that can be staged. See `intake.py`."""
