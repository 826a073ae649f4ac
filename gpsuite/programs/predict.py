"""gp-predict: breeding values of candidates, streamed, from a result's marker effects."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from gpsuite.errors import InputError
from gpsuite.formats import result_folder
from gpsuite.formats.genotype_files import stream_genotypes
from gpsuite.formats.genotype_source import GenotypeSource
from gpsuite.formats.result_tables import write_result
from gpsuite.formats.summary_file import read_summary
from gpsuite.methods import prediction
from gpsuite.methods.quality_control import report_uncalled
from gpsuite.model.journal import Journal
from gpsuite.model.result import BreedingValues, Result


@dataclass(frozen=True)
class Prediction:
    result: Path
    genotypes: Path
    reliability: Literal["auto", "exact", "none"] = "auto"
    min_match: float = 0.5

    def run(self, output: Path | None, check: bool = False) -> Result:
        journal = Journal()
        if output is not None:
            result_folder.check_replaceable(output, inputs=[self.result])
        with journal.stage("predict"):
            result = self._predicted(journal, check)
        if output is not None and not check:
            settings = vars(self) | {
                k: str(getattr(self, k).absolute()) for k in ("result", "genotypes")
            }
            with result_folder.new_result(output, "gp-predict", settings, journal) as folder:
                write_result(folder, result, journal)
        return result

    def _predicted(self, journal: Journal, check: bool) -> Result:
        summary = read_summary(self.result, journal, with_pec=self.reliability != "none")
        has_pec = all(effects.information for effects in summary.effects)
        if self.reliability == "exact" and not has_pec:
            raise InputError(
                f"{summary.source} has `share: {summary.share}`; reliabilities need `share: pec`."
            )
        journal.choose("reliability", "exact" if has_pec else "none")
        pecs = prediction.pecs_of(summary) if not check else []

        def score(source: GenotypeSource) -> Result:
            ids, parts, markers = [], [], None
            for block in source.blocks:
                if markers is None:  # the first block's frequencies help to tell alleles apart
                    seen = source.markers.with_frequency(block.observed_frequency())
                    name = str(source.path)
                    markers = prediction.match_candidates(
                        summary, seen, name, self.min_match, journal
                    )
                report_uncalled(block, journal)
                ids.append(block.ids)
                parts.append([] if check else prediction.predicted(summary, pecs, block, markers))
            return Result(np.concatenate(ids), [_joined(each) for each in zip(*parts, strict=True)])

        result = stream_genotypes(self.genotypes, score, journal)
        journal.count("candidates", len(result.ids))
        return result


def _joined(parts: tuple[BreedingValues, ...]) -> BreedingValues:
    names = ["ebv"] if parts[0].pev is None else ["ebv", "pev", "prior_variance"]
    columns = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
    return BreedingValues(parts[0].trait, parts[0].effect, *columns)
