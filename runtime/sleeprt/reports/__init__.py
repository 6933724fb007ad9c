"""A finished night, as a page, a picture or a file for other tools."""
