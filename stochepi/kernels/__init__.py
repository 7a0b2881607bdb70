"""The compiled code that all engines share. It knows rows of numbers, and no names."""
