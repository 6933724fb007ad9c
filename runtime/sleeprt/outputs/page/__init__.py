"""The live bedside page."""
