"""Optional C++ kernels for one CPU core, which XLA calls in place of its own."""
