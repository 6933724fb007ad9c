"""The text that wearables' apps write. `layouts.py` lists the formats."""
