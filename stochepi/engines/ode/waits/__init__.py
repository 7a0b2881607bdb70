"""Waiting times in the ODE."""
