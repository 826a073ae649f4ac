"""summary.h5; docs/formats.md gives the layout."""

import math
from pathlib import Path
from typing import get_args

import h5py
import numpy as np

from gpsuite.errors import InputError
from gpsuite.formats import container
from gpsuite.model.journal import Journal
from gpsuite.model.parameters import ShareLevel
from gpsuite.model.summary import Contribution, Information, MarkerEffects, PecBlock, Summary
from gpsuite.numerics import memory
from gpsuite.numerics.threads import spans

FILE_NAME = "summary.h5"
_CHUNK = 256, 2048


def write_summary(path: Path, summary: Summary) -> None:
    with container.create(path, container.SUMMARY) as file:
        file.attrs.update(
            population=summary.population, share=summary.share, genotyped=summary.genotyped
        )
        container.write_markers(file, summary.markers)
        file["markers/weight"] = summary.marker_weights
        for number, effects in enumerate(summary.effects):
            _write_effects(file.create_group(f"effects/{number}"), effects, summary.share)


def _write_effects(group: h5py.Group, effects: MarkerEffects, share: ShareLevel) -> None:
    for name in ("trait", "effect", "marker_variance", "residual_variance", "intercept"):
        group.attrs[name] = getattr(effects, name)
    group["estimate"] = effects.estimate
    sources, parts = group.create_group("contributions"), effects.contributions
    container.write_texts(sources, "population", [part.population for part in parts])
    container.write_texts(sources, "fingerprint", [part.fingerprint for part in parts])
    sources["records"] = np.array([part.records for part in parts], np.int64)
    sources["individuals"] = np.array([part.individuals for part in parts], np.int64)
    if share != "effects" and effects.pev is not None:
        group["pev"] = effects.pev
    if share == "chromosome":
        for number, block in enumerate(effects.pec_blocks):
            group[f"pec_blocks/{number}/markers"] = block.markers
            group[f"pec_blocks/{number}/pec"] = block.pec
    if share == "pec" and (information := effects.information):
        _write_factor(group, information.factor)
        group["factor_columns"] = information.columns
        group["pseudo_records"] = information.pseudo_records
        if information.eigenvalues is not None:
            group["eigenvalues"] = information.eigenvalues


def _write_factor(group: h5py.Group, factor: np.ndarray) -> None:
    """Chunks of zeros are never written, which halves a triangular factor."""
    if factor.size < math.prod(_CHUNK) * 16 or factor[-1, 0]:
        group["factor"] = factor
        return
    chunks = min(_CHUNK[0], len(factor)), min(_CHUNK[1], factor.shape[1])
    dataset = group.create_dataset("factor", factor.shape, "f8", chunks=chunks)
    for rows in spans(len(factor), chunks[0]):
        first = int(np.argmax(factor[rows].any(axis=0))) // chunks[1] * chunks[1]
        dataset[rows, first:] = factor[rows, first:]


def summary_path(path: Path) -> Path:
    """A result folder stands for its summary."""
    if path.is_dir() and not (path / FILE_NAME).exists():
        raise InputError(f"{path} has no {FILE_NAME}: it is not a result with marker effects.")
    return path / FILE_NAME if path.is_dir() else path


def read_summary(path: Path, journal: Journal, with_pec: bool = True) -> Summary:
    path = summary_path(path)
    with container.opened(path, container.SUMMARY, journal) as file, container.layout_errors(path):
        markers, share = container.read_markers(file), file.attrs["share"]
        weights = _numbers(file["markers/weight"], (len(markers),), lowest=0.0)
        if share not in get_args(ShareLevel) or not len(file["effects"]):
            raise ValueError(f"it has no effects, or '{share}' is no share level")
        effects = [
            _read_effects(file[f"effects/{number}"], len(markers), share, with_pec)
            for number in range(len(file["effects"]))
        ]
        population, genotyped = str(file.attrs["population"]), int(file.attrs["genotyped"])
    return Summary(population, share, markers, weights, genotyped, effects, str(path))


def _numbers(dataset: h5py.Dataset, shape: tuple[int, ...], lowest: float = -np.inf) -> np.ndarray:
    if dataset.shape != shape:
        raise ValueError(f"{dataset.name} has the shape {dataset.shape}, not {shape}")
    memory.require(8 * math.prod(shape), f"{dataset.name} of {dataset.file.filename}")
    values = dataset.astype(np.float64)[()]
    if values.size and not (np.isfinite(values.max()) and lowest <= values.min() > -np.inf):
        raise ValueError(f"{dataset.name} holds a number that is not finite, or is too low")
    return values


def _marker_numbers(dataset: h5py.Dataset, markers: int) -> np.ndarray:
    numbers = _numbers(dataset, (min(len(dataset), markers),), lowest=0).astype(np.int64)
    if len(np.unique(numbers)) < len(numbers) or numbers.max(initial=0) >= markers:
        raise ValueError(f"{dataset.name} does not number distinct markers")
    return numbers


def _read_effects(group: h5py.Group, markers: int, share: str, with_pec: bool) -> MarkerEffects:
    sources = group["contributions"]
    columns = [container.read_texts(sources, name) for name in ("population", "fingerprint")]
    columns += [sources[name][()].tolist() for name in ("records", "individuals")]
    marker_variance = float(group.attrs["marker_variance"])
    intercept = float(group.attrs.get("intercept", 0.0))
    if not (0 <= marker_variance < np.inf and math.isfinite(intercept)):
        raise ValueError(
            f"{group.name} has a negative variance, or an attribute that is not finite"
        )
    blocks = []
    if with_pec and share == "chromosome":
        for number in range(len(group["pec_blocks"])):
            block = group[f"pec_blocks/{number}"]
            numbers = _marker_numbers(block["markers"], markers)
            blocks.append(PecBlock(numbers, _numbers(block["pec"], (len(numbers),) * 2)))
    return MarkerEffects(
        trait=str(group.attrs["trait"]),
        effect=str(group.attrs["effect"]),
        estimate=_numbers(group["estimate"], (markers,)),
        marker_variance=marker_variance,
        residual_variance=float(group.attrs["residual_variance"]),
        intercept=intercept,
        contributions=[Contribution(*row) for row in zip(*columns, strict=True)],
        pev=_numbers(group["pev"], (markers,), lowest=0.0) if share != "effects" else None,
        information=_read_information(group, markers) if with_pec and share == "pec" else None,
        pec_blocks=blocks,
    )


def _read_information(group: h5py.Group, markers: int) -> Information:
    columns, rows = _marker_numbers(group["factor_columns"], markers), len(group["factor"])
    return Information(
        _numbers(group["factor"], (rows, len(columns))),
        _numbers(group["pseudo_records"], (rows,)),
        columns,
        _numbers(group["eigenvalues"], (rows,), lowest=0.0) if "eigenvalues" in group else None,
    )
