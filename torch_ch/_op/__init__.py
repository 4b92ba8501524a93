"""The operator torch.ops.torch_ch.solve, which `inpaint` and `evolve` both call."""
