"""The price of storage at which the contents of a catalogue keep to their capacity."""
