"""The arguments that users of statsmodels pass by habit, and its names that do not apply here."""

from typing import Any, NoReturn

from statsmodels.base.model import GenericLikelihoodModel

from .._errors import DataWarning, NotAvailableError, warn
from .._options import check_choice

_OPTIMISERS = ("newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")


def habitual_options(model: Any, call: str) -> set[str]:
    """The keywords of statsmodels that the method `call` takes beside those of its signature."""
    if call == "__init__":
        return {"hasconst"}
    has_optimiser = call == "fit" and isinstance(model, GenericLikelihoodModel)
    return {"disp", "method", "full_output"} if has_optimiser else {"disp"}


def check_optimiser(method: Any) -> None:
    """Every optimiser seeks the same maximum, so the model's own solver stands in for each."""
    if method is not None:
        check_choice("method", method, _OPTIMISERS)


def check_hasconst(hasconst: Any, has_constant: bool) -> None:
    if hasconst is not None and bool(hasconst) != has_constant:
        warn(
            f"hasconst={hasconst} is ignored, because the regressors "
            f"{'do' if has_constant else 'do not'} include a constant. No action is needed.",
            DataWarning,
        )


def unavailable(reason: str) -> Any:
    """An attribute of statsmodels that raises NotAvailableError with the `reason`."""

    def refuse(self: Any) -> NoReturn:
        raise NotAvailableError(reason)

    return property(refuse, doc=f"Not available. {reason}")
