"""`sleeprt crossval`: train, export and score every fold, and pool them."""
