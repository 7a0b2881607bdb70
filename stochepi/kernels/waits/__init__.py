"""Waiting times: the clocks of those who wait, singly or in cohorts."""
