"""The search for aggregates that reproduce themselves, whatever the scheme."""
