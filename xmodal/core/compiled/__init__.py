"""All contact with numba and LLVM: compiler options, vector types, FFTs and random numbers."""
