"""Linear algebra and kernels that several packages use."""
