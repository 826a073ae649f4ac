"""Choosing how gp-glssi solves."""

from collections.abc import Mapping

from gpsuite.errors import InputError
from gpsuite.methods.gls import marker_equations, selection_index
from gpsuite.methods.gls.terms import MarkerTerm
from gpsuite.model.design import Design
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import Parameters
from gpsuite.numerics import memory
from gpsuite.programs import planning


def planned(
    design: Design, terms: Mapping[str, MarkerTerm], parameters: Parameters, journal: Journal
) -> str:
    records, markers = len(design.y), len(terms["genetic"].weights)
    effects = len(terms) * len(design.traits) * markers
    needs = {
        "records": selection_index.memory_needed(design) + records * markers / 2,
        "markers": marker_equations.memory_needed(effects, records),
        "pcg": 100.0 * (effects + records),
    }
    method = parameters.solver.method
    if method in ("auto", "direct"):
        may_iterate = method == "auto" and parameters.reliability != "exact"
        method = "markers" if records > effects else "records"
        if may_iterate and not memory.fits(needs[method]):
            method = "pcg"
    if method == "pcg" and parameters.reliability == "exact":
        raise InputError("`solver.method: pcg` gives no reliabilities. Use `auto`.")
    cells = len(terms) * records * markers
    errors = parameters.reliability != "none"
    flops = {
        "records": records * (cells * (0.3 + 3 * errors) + records**2 / 3),
        "markers": effects * (4.0 * cells + effects**2),
    }
    planning.expect_work(
        journal, flops.get(method, 0), 2 * planning.USUAL_ITERATIONS * cells * (method == "pcg")
    )
    planning.expect_output(
        journal, effects / markers * terms["genetic"].genotypes.shape[0], effects
    )
    planning.reserve(
        journal,
        needs[method],
        f"Solving on the {method} ({records:,} records, {effects:,} effects)",
        "`reliability: none` with `solver.method: pcg` needs almost none.",
    )
    journal.choose("solver", f"{method}, about {memory.gigabytes(needs[method])} more memory")
    if parameters.reliability != "none":
        journal.choose("reliability", "none by iteration" if method == "pcg" else "exact")
    return method
