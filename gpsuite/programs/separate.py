"""gp-separate: SNP-BLUP of one population."""

from gpsuite.methods.snp_blup import METHODS
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Parameters
from gpsuite.programs import inputs
from gpsuite.programs.analysis import Fit, Program
from gpsuite.programs.marker_model import MarkerModel


def _prepare(parameters: Parameters, journal: Journal) -> Fit:
    given = inputs.variances_of(parameters, journal)
    estimating = bool(inputs.estimation(parameters, given, ["reml"], PROGRAM.name))
    alone = parameters.model_copy(update={"summaries": [], "reference_panels": {}})
    return MarkerModel(alone, given, estimating, [], journal).fit


PROGRAM: Program = Program(
    "gp-separate",
    _prepare,
    required=("data", "genotypes", "id", "traits"),
    takes=("random", "share", "start"),
    solvers=METHODS,
)
