"""Kernels to machine code: once for all models, and again for one model whose job repays it."""
