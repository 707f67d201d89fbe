"""Reading, checking and writing mesh files."""
