"""The flight kernels, run over packed profiles."""
