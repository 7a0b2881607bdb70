"""From the Python of a kernel to the intermediate form of LLVM."""
