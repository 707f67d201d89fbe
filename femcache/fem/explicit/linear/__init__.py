"""The motion that no control affects, which is linear and taken implicitly."""
