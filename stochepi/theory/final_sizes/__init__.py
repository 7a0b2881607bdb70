"""The final size of the ODE's epidemic."""
