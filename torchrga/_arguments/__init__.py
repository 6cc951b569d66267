"""From what users pass to checked tensors, and on to the kernel or the formulas."""
