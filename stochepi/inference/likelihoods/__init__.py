"""The likelihood: of the ODE, by a particle filter, or exactly."""
