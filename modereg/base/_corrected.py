"""What the smoothed estimators share for their bias correction."""

from typing import Any

from .._options import check_choice
from .._remarks import Remark


def check_inference(inference: Any) -> str:
    return check_choice("inference", inference, ("robust", "conventional"))


CORRECTION_NOTE = Remark.note(
    "Standard errors, tests and intervals belong to the corrected estimates, from "
    "which the smoothing bias is removed."
)
