"""What the results of a smoothed estimator add for its bias correction."""

from typing import Any

from .._options import check_choice
from .._remarks import Remark
from .._typing import Array
from ._results import Results


def check_inference(inference: Any) -> str:
    return check_choice("inference", inference, ("robust", "conventional"))


class Corrected(Results):
    """Results whose tests and intervals can belong to a bias-corrected estimate."""

    inference = "conventional"  # Also that of a result saved in format 1.

    @property
    def params_corrected(self) -> Any:
        """The estimates that tests and intervals belong to; ``params`` if they are conventional."""
        return self._by_name(self._center)

    def _estimate_columns(self) -> dict[str, Array]:
        if self.inference != "robust":
            return super()._estimate_columns()
        return {"coef": self._params, "corrected": self._center}

    def _set_inference(self, inference: str) -> None:
        self.inference = inference
        if inference == "robust":
            text = (
                "Standard errors, tests and intervals belong to the corrected estimates, from "
                "which the smoothing bias is removed."
            )
            self._add(Remark.note(text))
