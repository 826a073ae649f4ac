"""gp-simulate: a folder per population, and a parameter file that runs on it."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import yaml

from gpsuite.formats import genotype_store, result_folder
from gpsuite.formats.genotype_readers import plink
from gpsuite.formats.tsv import Column, write_table
from gpsuite.methods.simulation import Population, Species
from gpsuite.model.genotypes import Genotypes
from gpsuite.model.journal import Journal
from gpsuite.model.labels import labels, to_arrow
from gpsuite.model.scenario import Scenario

GenotypeFormat = Literal["h5", "bed"]


def simulate(scenario: Scenario, output: Path, format: GenotypeFormat = "h5") -> None:
    journal = Journal()
    result_folder.check_replaceable(output)
    settings = asdict(scenario) | {"format": format}
    with result_folder.new_result(output, "gp-simulate", settings, journal) as folder:
        species = Species(scenario)
        for number, name in enumerate(scenario.population_names):
            population = Population(species, number)
            (folder / name).mkdir()
            _write_tables(folder / name, population)
            _write_genotypes(folder / name, population, format)
            _write_parameters(folder / name, population, format)
            journal.count(f"individuals of {name}", scenario.individuals)
            journal.count(f"genotyped of {name}", len(population.genotyped))


def _write_tables(folder: Path, population: Population) -> None:
    ids, traits = to_arrow(population.ids), population.scenario.trait_names
    sire, dam = (ids.take(pa.array(p, mask=p < 0)).fill_null("0") for p in population.parents.T)
    pedigree = {"id": ids, "sire": sire, "dam": dam, "generation": population.generation + 1}
    write_table(folder / "pedigree.csv", list(pedigree), [pedigree], delimiter=",")
    rows = np.flatnonzero(~np.isnan(population.records).all(axis=1))
    records: dict[str, Column] = {
        "id": ids.take(rows),
        "herd": population.herd[rows] + 1,
        "sex": labels("MF")[population.female[rows]],
        "season": population.season[rows] + 1,
        "age": population.age[rows],
        **dict(zip(traits, population.records[rows].round(4).T, strict=True)),
    }
    write_table(folder / "records.csv", list(records), [records], delimiter=",")
    truth = (
        {"id": ids, "trait": trait, "effect": "additive", "ebv": values.round(6)}
        for trait, values in zip(traits, population.true_values.T, strict=True)
    )
    write_table(folder / "true.tsv", ["id", "trait", "effect", "ebv"], truth)


def _write_genotypes(folder: Path, population: Population, format: GenotypeFormat) -> None:
    """Everyone genotyped, and once more the last generation alone, as candidates."""
    _write(folder / f"genotypes.{format}", population.genotypes(), population)
    last = population.scenario.generations - 1
    if population.generation[population.genotyped[-1]] == last:
        _write(folder / f"candidates.{format}", population.genotypes(since=last), population)


def _write(path: Path, blocks: Iterable[Genotypes], population: Population) -> None:
    markers = population.species.markers
    if path.suffix == ".h5":
        genotype_store.write_store(path, markers, blocks)
        return
    blocks = list(blocks)
    plink.write_bed(path, np.concatenate([block.ids for block in blocks]), markers, blocks)


def _write_parameters(folder: Path, population: Population, format: GenotypeFormat) -> None:
    scenario = population.scenario
    parameters = {
        "population": population.name,
        "data": "records.csv",
        "genotypes": f"genotypes.{format}",
        "id": "id",
        "traits": scenario.trait_names,
        "fixed": {"herd": "cross", "sex": "cross", "season": "cross", "age": "cov"},
        "variances": {
            "genetic": scenario.heritability,
            "residual": round(1 - scenario.heritability, 12),
        },
    }
    text = yaml.safe_dump(parameters, sort_keys=False, default_flow_style=None)
    (folder / "params.yaml").write_text(text, encoding="utf-8")
