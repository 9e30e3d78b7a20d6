"""The families by name."""

from ._beta import Beta
from ._gamma import Gamma
from ._gengamma import GeneralizedGamma
from ._lognormal import Lognormal
from ._weibull import Weibull

FAMILIES = {kind.name: kind() for kind in (Gamma, Lognormal, Weibull, Beta, GeneralizedGamma)}
