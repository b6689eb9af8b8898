"""The methods that `inference` can name."""

from ..gp.inference import Inference
from .nuts.sampler import NUTS
from .point.search import MAP, MLE

INFERENCES: dict[str, type[Inference]] = {kind.name: kind for kind in (MAP, MLE, NUTS)}
