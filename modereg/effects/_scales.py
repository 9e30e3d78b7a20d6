"""The scale of a prediction: the units of the response, or their logarithm."""

import ast
from typing import NamedTuple

import numpy as np

from .._errors import DataError, NotAvailableError
from .._options import check_choice
from .._typing import Array
from ..formula._input import Layout
from ..formula.terms._syntax import called_name
from ._prediction import InverseLink, Response

_LOG_BASES = {"log": 1.0, "log2": np.log(2), "log10": np.log(10)}  # The natural log of each base.


class Logged(NamedTuple):
    """A response that the formula takes the logarithm of."""

    argument: str
    factor: float  # Converts the response to the natural log of `argument`.


def logged_response(layout: Layout) -> Logged | None:
    """The response's argument and base if it is written as ``np.log(y)`` or the like."""
    try:
        call = ast.parse(layout.response, mode="eval").body
    except SyntaxError:  # The name of an array's column can be any text.
        return None
    if not (isinstance(call, ast.Call) and len(call.args) == 1):
        return None
    name = called_name(call) or ""
    return Logged(ast.unparse(call.args[0]), _LOG_BASES[name]) if name in _LOG_BASES else None


def log_ratio_factor(layout: Layout, inverse_link: InverseLink) -> float:
    """The factor that turns a coefficient into the log of a ratio, if ratios have a meaning."""
    logged = logged_response(layout)
    if layout.classes:
        reason = "the coefficients of a binary model refer to a latent variable of arbitrary scale"
    elif logged and inverse_link.link is None:
        return logged.factor
    elif logged:
        reason = "the response is logged, and the model applies a link to it as well"
    elif inverse_link.is_log:
        return 1.0
    else:
        reason = (
            "they need the log link, or a response that the formula logs, as in 'np.log(y) ~ x'. "
            f"If {layout.response!r} is already a logarithm, write it in that way"
        )
    raise NotAvailableError(f"The exponentiated coefficients are not ratios: {reason}.")


class _Multiple(NamedTuple):
    """A constant multiple of a prediction."""

    response: Response
    factor: float

    def __call__(self, linear: Array) -> tuple[Array, Array]:
        values, slopes = self.response(linear)
        return self.factor * values, self.factor * slopes

    def rate(self, linear: Array, direction: Array) -> tuple[Array, Array, Array]:
        rates, in_linear, in_direction = self.response.rate(linear, direction)
        return self.factor * rates, self.factor * in_linear, self.factor * in_direction


class _Logarithm(NamedTuple):
    """The natural log of a prediction."""

    response: Response

    def _positive(self, linear: Array) -> tuple[Array, Array]:
        values, slopes = self.response(linear)
        if (values <= 0).any():
            raise DataError(
                "scale='log' needs positive predictions, but some are zero or negative. Use the "
                "default scale."
            )
        return values, slopes

    def __call__(self, linear: Array) -> tuple[Array, Array]:
        values, slopes = self._positive(linear)
        return np.log(values), slopes / values

    def rate(self, linear: Array, direction: Array) -> tuple[Array, Array, Array]:
        values, slopes = self._positive(linear)
        rates, in_linear, in_direction = (
            part / values for part in self.response.rate(linear, direction)
        )
        return rates, in_linear - rates * slopes / values, in_direction


def check_scale(scale: str) -> str:
    return check_choice("scale", scale, ("response", "log"))


def on_scale(response: Response, layout: Layout, scale: str) -> Response:
    """The prediction on `scale`. A logged response is not logged a second time."""
    if check_scale(scale) == "response":
        return response
    if logged := logged_response(layout):
        return response if logged.factor == 1 else _Multiple(response, logged.factor)
    if is_linear(response) and layout.classes:
        raise ValueError(
            "scale='log' has no meaning for the latent quantile of a binary model. For effects on "
            "the log of the probability, call this method on the result of fit_process."
        )
    if isinstance(response, InverseLink) and response.is_log:
        return InverseLink()
    return _Logarithm(response)


def is_linear(response: Response) -> bool:
    """Whether the prediction is the linear predictor itself."""
    return isinstance(response, InverseLink) and response.link is None
