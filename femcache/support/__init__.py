"""What all layers use, and no user: errors, files, processes and compiled code."""
