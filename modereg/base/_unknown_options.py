"""The error for an unknown keyword argument, which names the models that do accept it."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from ._habits import check_hasconst, check_optimiser, habitual_options

METHODS = ("__init__", "fit", "fit_process", "fit_regularized")


def _models(root: Any) -> Iterator[type]:
    for kind in root.__subclasses__():
        if kind.__module__.partition(".")[0] == __name__.partition(".")[0]:
            yield from (kind, *_models(kind))


def _homes(option: str, root: type) -> list[str]:
    """List the calls that accept `option`."""
    calls = []
    for kind in dict.fromkeys(_models(root)):
        function = kind.__name__.lower().replace("regression", "reg")  # The one for formulas.
        for name in METHODS if "_tag" in vars(kind) else ():
            method = getattr(kind, name, None)
            if method and option in inspect.signature(method).parameters:
                calls.append(function + ("" if name == "__init__" else f"(...).{name}"))
                break
        if option in vars(kind).get("_further_options", ()):
            calls.append(function)
    return sorted(calls)


def unknown_option(call: str, option: str, root: type) -> TypeError:
    """Return the TypeError for an unknown keyword of `call`. Subclasses of `root` are searched."""
    calls = _homes(option, root)
    hint = f" It is an option of {', '.join(calls)}." if calls else ""
    return TypeError(f"{call} got an unexpected keyword argument {option!r}.{hint}")


def naming_homes(method: Callable[..., Any], root: type) -> Callable[..., Any]:
    """Wrap `method` to take statsmodels' usual keywords, and to explain an unknown one."""
    parameters = inspect.signature(method).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())

    @functools.wraps(method)
    def checked(self: Any, /, *arguments: Any, **options: Any) -> Any:
        names = habitual_options(self, method.__name__) - parameters.keys()
        habitual = {name: options.pop(name) for name in names & options.keys()}
        for option in () if takes_any else options:
            if option not in parameters:
                call = f"{type(self).__name__}.{method.__name__}()".replace(".__init__", "")
                raise unknown_option(call, option, root)
        check_optimiser(habitual.get("method"))
        result = method(self, *arguments, **options)
        if "hasconst" in habitual:
            check_hasconst(habitual["hasconst"], bool(self.k_constant))
        return result

    return checked
