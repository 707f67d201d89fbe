"""What a cell holds: a number, a time or an id."""
