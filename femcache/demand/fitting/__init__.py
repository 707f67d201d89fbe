"""Laws of popularity, fitted to a `Demand`."""
