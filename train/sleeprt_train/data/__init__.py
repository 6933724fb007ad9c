"""From scored nights to batches."""
