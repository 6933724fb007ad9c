"""The runtime as a Python library: `Stager`."""
