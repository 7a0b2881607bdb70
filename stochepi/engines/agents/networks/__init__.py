"""Whom each person meets, and the sums over them."""
