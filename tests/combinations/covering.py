"""A covering array: few sets of options, among which every pair of options occurs.

A pair counts as covered only by a set that still compares both of its options with their twins, on
every output that the pair alone would have.
"""

import itertools

from .identities import compatible, has_twin, refusals_of, takes
from .table import MODELS, OPTIONS


def pairs(model):
    """Every two options of a model that do not exclude each other."""
    usual = [name for name, option in OPTIONS.items() if takes(model, name) and not option.wide]
    return list(filter(compatible, itertools.combinations(usual, 2)))


def is_refused(model, options):
    return any(not refusal.outputs for refusal in refusals_of(model, options))


def covers(model, options, pair):
    """Whether checking `options` checks as much of `pair` as checking that alone does."""
    return (
        set(pair) <= set(options)
        and refusals_of(model, options) == refusals_of(model, pair)
        and all(has_twin(model, options, name) == has_twin(model, pair, name) for name in pair)
    )


def covering_array(model):
    """Sets of options, each grown by the option that covers the most further pairs."""
    if MODELS[model].wide:
        return []
    left = [pair for pair in pairs(model) if not is_refused(model, pair)]
    names = list(dict.fromkeys(itertools.chain(*left)))
    found = [pair for pair in pairs(model) if is_refused(model, pair)]

    def covered(options):
        return {pair for pair in left if covers(model, options, pair)}

    while left:
        options = left[0]
        while True:
            grown = [(*options, name) for name in names if name not in options]
            grown = [own for own in grown if compatible(own) and not is_refused(model, own)]
            best = max(grown, key=lambda own: len(covered(own)), default=options)
            if len(covered(best)) <= len(covered(options)):
                break
            options = best
        found.append(tuple(name for name in OPTIONS if name in options))
        done = covered(options)
        left = [pair for pair in left if pair not in done]
    return found
