"""The stochastic engines beside the ODE."""
