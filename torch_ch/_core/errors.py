class ConvergenceError(RuntimeError):
    """The solver missed its tolerance. The message names the image and the setting to change."""
