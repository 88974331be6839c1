"""The samplers that can be asked for by name. To add one, write its module and list it here."""

from eqrjax.core._bayes.chain import Sampler
from eqrjax.core._bayes.collapsed import COLLAPSED
from eqrjax.core._bayes.gibbs import GIBBS
from eqrjax.core._bayes.hmc import HMC
from eqrjax.core._bayes.metropolis_within_gibbs import PUBLISHED

SAMPLERS: dict[str, Sampler] = {sampler.name: sampler for sampler in (HMC, GIBBS, COLLAPSED, PUBLISHED)}
