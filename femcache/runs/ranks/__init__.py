"""The ranks of a job: failing and stopping together, and working in groups."""
