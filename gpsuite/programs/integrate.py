"""gp-integrate: own records, if any, and other populations' summaries in one analysis."""

from gpsuite.methods.snp_blup import METHODS
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Parameters
from gpsuite.programs import inputs
from gpsuite.programs.analysis import Fit, Program, require
from gpsuite.programs.marker_model import MarkerModel
from gpsuite.programs.partners import summaries_of


def _prepare(parameters: Parameters, journal: Journal) -> Fit:
    if parameters.data:
        require(parameters, ("genotypes", "id", "traits"), "With `data`, gp-integrate")
    given = inputs.known_variances(parameters, PROGRAM.name, journal)
    summaries = summaries_of(parameters, PROGRAM.name, journal)
    return MarkerModel(parameters, given, summaries, journal).fit


PROGRAM: Program = Program(
    "gp-integrate",
    _prepare,
    required=(),
    takes=(
        "random",
        "share",
        "summaries",
        "populations",
        "trait_aliases",
        "reference_panels",
        "effective_records",
    ),
    solvers=METHODS,
)
