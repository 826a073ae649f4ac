"""What every analysis program does around its method: parameters in, a result folder out."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from gpsuite.errors import InputError, nearest
from gpsuite.formats import checkpoint_file, result_folder
from gpsuite.formats.blupf90.solutions import write_solutions
from gpsuite.formats.parameter_file import ParameterSource, load_parameters, resolved
from gpsuite.formats.result_tables import write_result
from gpsuite.model.journal import Journal, log
from gpsuite.model.parameters import Parameters
from gpsuite.model.result import Result
from gpsuite.programs import planning

Fit = Callable[[], Result]
# Keys that only say what to share or with whom, so a program without a use for them may go on.
_HARMLESS = (
    "share",
    "summaries",
    "populations",
    "trait_aliases",
    "seed",
    "start",
    "solver.order",
    "solver.relaxation",
    "reference_panels",
    "effective_records",
)
# Keys that only some programs take.
_SPECIAL = (
    *_HARMLESS, "random", "pedigree", "groups", "genomic", "qc.parent_conflicts", "structure",
    "factors", "regressors", "correlations", "dominance", "relationships", "functions",
    "blupf90_solutions",
)  # fmt: skip

_OF_RECORDS = ("data", "genotypes", "by", "marker_weights")


@dataclass(frozen=True)
class Program:
    """`prepare` reads, checks and plans, which is all that --check does; its value then fits."""

    name: str
    prepare: Callable[[Parameters, Journal], Fit]
    required: Sequence[str]
    takes: Sequence[str]  # of the special keys
    solvers: Sequence[str]
    on_records: bool = True
    synonyms: Mapping[str, str] = field(default_factory=dict)  # other programs' names of solvers

    def check(self, parameters: Parameters, journal: Journal, output: Path | None) -> Fit:
        require(parameters, self.required, self.name)
        defaults = Parameters()
        for key in _SPECIAL if self.on_records else (*_SPECIAL, *_OF_RECORDS):
            if key not in self.takes and _at(parameters, key) != _at(defaults, key):
                if key not in _HARMLESS:
                    raise InputError(
                        f"{self.name} cannot fit a model with `{key}`. Remove the key (--set {key}= "
                        "does so for one run), or use another program."
                    )
                log.warning(f"`{key}` has no meaning in {self.name}")
        if (method := parameters.solver.method) not in (
            valid := ["auto", *self.solvers, *self.synonyms]
        ):
            raise InputError(
                f"{self.name} has no solver.method '{method}'. {nearest(method, valid)}"
            )
        solver = parameters.solver.model_copy(update={"method": self.synonyms.get(method, method)})
        parameters = parameters.model_copy(update={"solver": solver})
        with journal.stage("read and prepare"):
            fit = self.prepare(parameters, journal)
        planning.announce(journal, output)
        return fit

    def run(
        self,
        source: ParameterSource,
        output: Path | str | None = None,
        checkpoint_every: float = 600,
        restart: bool = False,
    ) -> Result:
        parameters, journal = load_parameters(source), Journal()
        folder, settings = None if output is None else Path(output), resolved(parameters)
        with ExitStack() as stack:
            stack.enter_context(result_folder.claimed(folder))
            fit = self.check(parameters, journal, folder)
            if folder:
                origin = settings | {"program": self.name}
                stack.enter_context(
                    checkpoint_file.kept(folder, origin, journal, checkpoint_every, restart)
                )
            with journal.stage("fit"):
                result = fit()
            del fit  # frees the inputs
            if folder:
                with result_folder.new_result(folder, self.name, settings, journal) as partial:
                    write_result(partial, result, journal)
                    if effects := parameters.blupf90_solutions:
                        errors = journal.methods.get("reliability") == "exact"
                        write_solutions(partial, result, effects, parameters.traits, errors)
                result.folder = folder.absolute()
        return result


def _at(parameters: Parameters, dotted: str) -> object:
    value: object = parameters
    for key in dotted.split("."):
        value = getattr(value, key)
    return value


def require(parameters: Parameters, keys: Sequence[str], who: str) -> None:
    if absent := [f"`{key}`" for key in keys if not getattr(parameters, key)]:
        raise InputError(f"{who} needs {', '.join(absent)} in its parameters. See --example.")
