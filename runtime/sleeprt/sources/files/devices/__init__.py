"""The text that wearables' apps write. Each reader gives None for any other format."""
