UNSETTLED = (
    "preset='smooth' did not converge, as happens in very long and narrow channels between "
    "ignored pixels; use preset='steered'"
)


class ConvergenceError(RuntimeError):
    """The solver missed its tolerance. The message names the image and the setting to change."""
