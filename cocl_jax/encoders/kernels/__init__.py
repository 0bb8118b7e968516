"""C++ kernels for CPUs, which XLA calls in place of its own."""
