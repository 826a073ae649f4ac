"""gp-integrate: own records, if any, and other populations' summaries in one analysis."""

from gpsuite.errors import InputError
from gpsuite.formats.summary_file import read_summary
from gpsuite.methods.integration import check_arrived
from gpsuite.methods.snp_blup import METHODS
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Parameters
from gpsuite.programs import inputs
from gpsuite.programs.analysis import Fit, Program, require
from gpsuite.programs.marker_model import MarkerModel


def _prepare(parameters: Parameters, journal: Journal) -> Fit:
    if not parameters.summaries:
        raise InputError("gp-integrate needs summaries, on the command line or under `summaries`.")
    if parameters.data:
        require(parameters, ("genotypes", "id", "traits"), "With `data`, gp-integrate")
    given = inputs.known_variances(parameters, PROGRAM.name, journal)
    summaries = [read_summary(path, journal) for path in parameters.summaries]
    journal.count("summaries", len(summaries))
    if parameters.populations:
        own = parameters.population if parameters.data else None
        check_arrived(parameters.populations, summaries, own)
    return MarkerModel(parameters, given, summaries, journal).fit


PROGRAM: Program = Program(
    "gp-integrate",
    _prepare,
    required=(),
    takes=("random", "share", "summaries", "populations", "trait_aliases"),
    solvers=METHODS,
)
