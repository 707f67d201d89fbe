"""From a log or a table of counts to a `Demand`."""
