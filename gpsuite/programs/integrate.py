"""gp-integrate: own records, if any, and other populations' summaries in one analysis."""

from gpsuite.errors import InputError
from gpsuite.methods.snp_blup import METHODS
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Parameters
from gpsuite.programs import inputs, marker_model
from gpsuite.programs.analysis import Fit, Program, require
from gpsuite.programs.partners import summaries_of


def _prepare(parameters: Parameters, journal: Journal) -> Fit:
    if parameters.data:
        require(parameters, ("genotypes", "id", "traits"), "With `data`, gp-integrate")
    given = inputs.variances_of(parameters, journal)
    if not given or parameters.estimate not in (None, "none"):
        raise InputError(
            "gp-integrate does not estimate variances. Give them under `variances`, or name there "
            "a result of gp-separate, and remove `estimate`."
        )
    summaries = summaries_of(parameters, PROGRAM.name, journal)
    return marker_model.prepare(parameters, given, False, summaries, journal)


PROGRAM: Program = Program(
    "gp-integrate",
    _prepare,
    required=(),
    takes=(
        "random",
        "share",
        "start",
        "summaries",
        "populations",
        "trait_aliases",
        "reference_panels",
        "effective_records",
    ),
    solvers=("direct", *METHODS),
)
