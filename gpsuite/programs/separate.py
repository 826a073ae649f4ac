"""gp-separate: SNP-BLUP of one population."""

from gpsuite.methods.snp_blup import METHODS
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Parameters
from gpsuite.programs import inputs
from gpsuite.programs.analysis import Fit, Program
from gpsuite.programs.marker_model import MarkerModel


def _prepare(parameters: Parameters, journal: Journal) -> Fit:
    given = inputs.known_variances(parameters, PROGRAM.name, journal)
    return MarkerModel(
        parameters.model_copy(update={"summaries": [], "reference_panels": {}}), given, [], journal
    ).fit


PROGRAM: Program = Program(
    "gp-separate",
    _prepare,
    required=("data", "genotypes", "id", "traits"),
    takes=("random", "share"),
    solvers=METHODS,
)
