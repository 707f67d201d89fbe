"""The solver: it takes a `Problem` and a `Method`. docs/architecture.md is the way in."""
