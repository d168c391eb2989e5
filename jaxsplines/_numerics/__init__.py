"""The numerics that kernels share. Nothing here touches a file or a cache."""
