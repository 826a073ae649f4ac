"""The functions that `gpsuite` exports. docs/python.md describes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gpsuite.errors import InputError, some
from gpsuite.formats import genotype_files, summary_file
from gpsuite.formats.parameter_file import ParameterSource, load_parameters
from gpsuite.methods.comparison import Agreement
from gpsuite.methods.snp_blup import from_information
from gpsuite.model.genotypes import Genotypes
from gpsuite.model.journal import Journal
from gpsuite.model.labels import labels, positions
from gpsuite.model.result import Result
from gpsuite.model.scenario import Scenario
from gpsuite.model.summary import Summary
from gpsuite.numerics import memory
from gpsuite.programs import glssi as glssi_program
from gpsuite.programs import integrate as integrate_program
from gpsuite.programs import mrr as mrr_program
from gpsuite.programs import separate as separate_program
from gpsuite.programs import simulate as simulate_program
from gpsuite.programs import snpmace as snpmace_program
from gpsuite.programs import ssgblup as ssgblup_program
from gpsuite.programs.compare import Comparison
from gpsuite.programs.predict import Prediction
from gpsuite.programs.store import job_for

File = Path | str


def separate(parameters: ParameterSource, output: File | None = None) -> Result:
    """gp-separate. `parameters` is a file or a dict; nothing is written without `output`."""
    return separate_program.PROGRAM.run(parameters, output)


def integrate(
    parameters: ParameterSource, summaries: Sequence[File] = (), output: File | None = None
) -> Result:
    """gp-integrate."""
    return integrate_program.PROGRAM.run(
        load_parameters(parameters).with_summaries(summaries), output
    )


def snpmace(
    parameters: ParameterSource, summaries: Sequence[File] = (), output: File | None = None
) -> Result:
    """gp-snpmace."""
    return snpmace_program.PROGRAM.run(
        load_parameters(parameters).with_summaries(summaries), output
    )


def ssgblup(parameters: ParameterSource, output: File | None = None) -> Result:
    """gp-ssgblup."""
    return ssgblup_program.PROGRAM.run(parameters, output)


def mrr(parameters: ParameterSource, output: File | None = None) -> Result:
    """gp-mrr."""
    return mrr_program.PROGRAM.run(parameters, output)


def glssi(parameters: ParameterSource, output: File | None = None) -> Result:
    """gp-glssi."""
    return glssi_program.PROGRAM.run(parameters, output)


def predict(
    result: File,
    genotypes: File,
    output: File | None = None,
    *,
    reliability: Literal["auto", "exact", "none"] = "auto",
    min_match: float = Prediction.min_match,
    matings: File | None = None,
) -> Result:
    """gp-predict."""
    prediction = Prediction(Path(result), Path(genotypes), reliability, min_match, _path(matings))
    return prediction.run(_path(output))


def compare(
    first: File, second: File, output: File | None = None, *, on: Literal["ebv", "markers"] = "ebv",
    ids: File | None = None, base: File | None = None,
) -> list[Agreement]:  # fmt: skip
    """gp-compare."""
    return Comparison(Path(first), Path(second), on, _path(ids), _path(base)).run(_path(output))


def report(
    result: File,
    output: File | None = None,
    *,
    previous: File | None = None,
    traits: Sequence[str] = (),
    top: int = 10,
) -> str:
    """gp-report; returns the page."""
    from gpsuite.programs.report import Report  # matplotlib is slow to import

    return Report(Path(result), _path(previous), traits, top).run(_path(output))


def store(source: File, output: File, **options: Any) -> None:
    """gp-store; `options` are its options, with underscores."""
    files = {"map", "panel", "markers", "marker_weights", "ids", "add_to"}
    given = {
        name: Path(value) if name in files else value for name, value in options.items() if value
    }
    job_for(Path(source), given).run(Path(output))


def _path(file: File | None) -> Path | None:
    return None if file is None else Path(file)


def simulate(output: File, *, format: Literal["h5", "bed"] = "h5", **options: Any) -> None:
    """gp-simulate; `options` are its options, with underscores."""
    simulate_program.simulate(Scenario(**options), Path(output), format)


def read_genotypes(path: File) -> Genotypes:
    """A store, or any genotype file that gp-store reads."""
    return genotype_files.read_genotypes(Path(path), Journal())


def read_summary(path: File) -> Summary:
    """A summary.h5, or the result folder that holds it."""
    return summary_file.read_summary(Path(path), Journal())


def read_pec(
    path: File, trait: str | None = None, markers: Sequence[str] | None = None
) -> np.ndarray:
    """The PEC of all markers, or of those named, from a summary with `share: pec`."""
    summary = read_summary(path)
    traits = [effects.trait for effects in summary.effects]
    if trait not in traits and (trait is not None or len(traits) > 1):
        raise InputError(f"Name one of the traits of {summary.source}: {some(traits)}.")
    effects = summary.effects[traits.index(trait) if trait else 0]
    if effects.information is None:
        raise InputError(f"{summary.source} has `share: {summary.share}`, and so no full PEC.")
    names = summary.markers.name if markers is None else labels(markers)
    if (absent := (chosen := positions(names, summary.markers.name)) < 0).any():
        raise InputError(f"{summary.source} has no marker {some(names[absent])}.")
    memory.require(8 * len(chosen) ** 2, f"The PEC of {len(chosen):,} markers", "Name fewer.")
    pec = from_information(effects.information, summary.prior(effects)).pec
    assert pec is not None
    return pec.among(chosen)
