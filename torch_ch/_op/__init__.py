"""The operators: torch.ops.torch_ch.solve steps in time, and .fill finds a steady state."""
