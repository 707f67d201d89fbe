"""The policies priced and greedy, which hold what is worth most for each byte."""
