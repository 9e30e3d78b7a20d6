"""Example data. Each loader returns a fresh `pandas.DataFrame`."""

from ._jtpa import load_jtpa
from ._shipped import load_bmi, load_mode_choice

__all__ = ["load_bmi", "load_jtpa", "load_mode_choice"]
