"""The search for an equilibrium, its errors and its stability. It sees only aggregates."""
