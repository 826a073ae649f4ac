"""gp-separate: SNP-BLUP of one population."""

from gpsuite.methods.snp_blup import METHODS
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Parameters
from gpsuite.programs import inputs, marker_model
from gpsuite.programs.analysis import Fit, Program


def _prepare(parameters: Parameters, journal: Journal) -> Fit:
    given = inputs.variances_of(parameters, journal)
    estimating = bool(inputs.estimation(parameters, given, ["reml"], PROGRAM.name))
    alone = parameters.model_copy(update={"summaries": [], "reference_panels": {}})
    return marker_model.prepare(alone, given, estimating, [], journal)


PROGRAM: Program = Program(
    "gp-separate",
    _prepare,
    required=("data", "genotypes", "id", "traits"),
    takes=("random", "share", "start"),
    solvers=("direct", *METHODS),
)
