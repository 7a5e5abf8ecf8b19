"""The one place where a model's family decides what is maximised."""

from jaxblock.core.likelihood.running import Host
from jaxblock.core.linalg.arrays import Params, PerPlot
from jaxblock.core.solvers.objectives.gaussian import Gaussian
from jaxblock.core.solvers.objectives.generalised import Generalised
from jaxblock.core.solvers.objectives.problem import Options
from jaxblock.core.solvers.objectives.protocol import ModelObjective
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import Fittable


def objective_for(
    model: MixedModel, y: PerPlot, options: Options, start: Params | None, system: Fittable | None = None
) -> ModelObjective:
    """Inside a compiled program. `model` is in the basis of the search, and `start` in the user's.

    A Gaussian `y` is less its offset, and its `system` may be one that is quicker than the model's own.
    """
    if model.family is None:
        return Gaussian.traced(model, y, options, start, model.system() if system is None else system)
    return Generalised.traced(model, y, options, start)


def objective_for_one_fit(
    model: MixedModel, y: PerPlot, options: Options, start: Params | None, host: Host
) -> Gaussian | Generalised:
    """For a search in Python."""
    return (Gaussian if model.family is None else Generalised).on_host(model, y, options, start, host)
