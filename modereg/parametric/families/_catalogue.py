"""The families by name."""

from ._beta import Beta
from ._birnbaum_saunders import BirnbaumSaunders
from ._flexible import Flexible
from ._gamma import Gamma
from ._gamma_mixture import GammaMixture
from ._gengamma import GeneralizedGamma
from ._gompertz import Gompertz
from ._gumbel_mixture import GumbelMixture
from ._invgauss import InverseGaussian
from ._loglogistic import LogLogistic
from ._lognormal import Lognormal
from ._logt import LogT
from ._twopiece_t import TwoPieceT
from ._weibull import Weibull

_KINDS = (
    Gamma,
    Lognormal,
    Weibull,
    Beta,
    GeneralizedGamma,
    InverseGaussian,
    LogLogistic,
    BirnbaumSaunders,
    LogT,
    TwoPieceT,
    GumbelMixture,
    GammaMixture,
    Flexible,
    Gompertz,
)
FAMILIES = {kind.name: kind() for kind in _KINDS}
