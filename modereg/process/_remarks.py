"""Merge the notes and warnings that several quantiles share, so that each appears once."""

import re
from collections.abc import Collection, Mapping, Sequence

from .._errors import Kind, Remark

_PARTICULARS = re.compile(r"\d[\d.,]*%?|'[^']*'(, '[^']*')*")  # Numbers, and lists of names.
# Remarks have the same subject if their first 36 characters agree, ignoring numbers and names.
_OPENING = 36


def subject_of(text: str) -> str:
    """The part of a remark that is the same whatever its numbers and names."""
    return _PARTICULARS.sub("", text)[:_OPENING]


def _at(taus: Sequence[float]) -> str:
    return "At tau = " + ", ".join(f"{tau:.4g}" for tau in taus)


def _needs_no_tau(text: str, taus: Sequence[float], every: Collection[float]) -> bool:
    """Whether a remark applies to all quantiles, or already names its own."""
    return len(taus) == len(every) or (len(taus) == 1 and f"tau = {taus[0]:g}" in text)


def merged_remarks(notes: Mapping[float, Sequence[str]]) -> list[Remark]:
    """Merge the `notes` of all quantiles by subject, listing the quantiles that each applies to."""
    subjects: dict[tuple[Kind, str], dict[str, list[float]]] = {}
    for tau, lines in notes.items():
        for line in lines:
            kind, text = getattr(line, "kind", Kind.NOTE), getattr(line, "text", line)
            subject = (kind, subject_of(text))
            subjects.setdefault(subject, {}).setdefault(text, []).append(tau)
    merged = []
    for (kind, _), texts in subjects.items():
        if len(texts) <= 2:
            merged += [
                Remark(kind, text if _needs_no_tau(text, taus, notes) else f"{_at(taus)}: {text}")
                for text, taus in texts.items()
            ]
            continue
        text, (first, *_) = next(iter(texts.items()))
        every = sorted({tau for taus in texts.values() for tau in taus})
        merged.append(
            Remark(
                kind,
                f"{_at(every)} (the figures are for {first:.4g}; see results[tau].notes for the "
                f"others): {text}",
            )
        )
    return merged
