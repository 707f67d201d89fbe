"""The best controls of a general agent, in C that is generated from its formulas."""
