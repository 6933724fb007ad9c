"""A night as a whole: in memory, in its run folder, and replayed from a recording."""
