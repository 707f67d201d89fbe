"""The output folder: claiming it, checkpoints, and writing a result."""
