"""Progress bars."""

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

T = TypeVar("T")


def track(steps: Iterable[T], label: str, progress: bool, **options: Any) -> Iterable[T]:
    """Show a bar for work that lasts, on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (progress and watched):
        return steps
    from tqdm.auto import tqdm

    return tqdm(steps, desc=label, delay=0.5, leave=False, **options)
