"""The chance of a minor outbreak, by the branching process."""
