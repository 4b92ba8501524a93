"""The paper's scheme: time steps of

    d(phi)/dt = laplace(H'(phi) - epsilon^2 laplace(phi)) + lambda (target - phi).

`CahnHilliardStep`, in step.py, is one such step with its gradient. With `backend="torch"`,
`CHInpaint(preset="paper")` reaches it through these calls:

    _module.py          CHInpaint.forward
    _inpaint.py         run, which lines up the arrays
    plan.py             Stepping.solve, which has the checked options
    operator.py         forward, as torch.ops.torch_ch.solve, which cuts the batch into chunks
    paper.py            run, from a damaged image to a phase field and back
    march.py            Marcher, which has the stopping rule
    tensor_backend.py   TensorBackend.forward, the loop over time
    split.py            SplitStepper, the sweeps over rows and columns (or unsplit.py)
    step.py             CahnHilliardStep.forward
    newton.py           find_root, on the equations of equations.py and potentials.py
    banded.py           solve, which is torch.linalg.solve on the lines' Jacobians

The backward pass runs `TensorBackend.backward`, which takes the steps again from checkpoints and
lets autograd call `CahnHilliardStep.backward` for each. The compiled kernels in csrc/ are twins of
`TensorBackend`: cpu_backend.py and cuda_backend.py call them, and fused.py those of a whole preset.
"""
