"""A user's own model: running its code, telling when that changes, and explaining its failures."""
