"""OPTION lines. One that would change the numbers is either followed or refused."""

import math
import re
from typing import Any

from gpsuite.errors import nearest
from gpsuite.formats.blupf90.keywords import Entry
from gpsuite.formats.blupf90.model import Model
from gpsuite.model.journal import log

# Lower case. The first concern only BLUPF90's own speed, checks or printing; the others ask for files.
_IGNORED = re.compile(
    r"alpha_size|max_string_readline|max_field_readline|use_yams|solv_method|blksize|r_factor|fact_once|"
    r"em-reml|approx_loglike|msg|tol|origid|original_id|stat|num_threads\w*|"
    r"thr(warn|stop)?corag|threshold_(duplicate_samples|diagonal_g)|no_full_\w+|"
    r"exclusion_threshold_snp|number_parent_progeny_evaluations?|monomorphic|maxsnp|fastread|"
    r"samples_se_covar_function|prior_solutions|cont|inbreeding_method"
)
_UNWRITTEN = re.compile(
    r"residual|save\w+|create\w+|out\w+|plot\w*|store_pev_pec|snp_p_value|manhattan_plot|"
    r"windows_variance\w*|snp_moving_average"
)
_QUALITY = {"minfreq": ("allele_frequency", 0.05), "callrate": ("marker_call_rate", 0.9),
            "callrateanim": ("individual_call_rate", 0.9)}  # fmt: skip
_TUNINGS = {0: False, 1: "identity", 2: True, 4: "fst"}
_NEUTRAL = {
    "tauomega": [1, 1],
    "gammadelta": [0, 0],
    "whichfreq": [2],
    "whichfreqscale": [2],
    "whichg": [1],
}
_KNOWN = (
    "missing", "conv_crit", "maxrounds", "sol", "store_accuracy", "method", "se_covar_function", "SNP_file",
    "map_file", "chrinfo", "AlphaBeta", "tunedG", "no_tunedG_first", "minfreq", "callrate", "callrateAnim",
    "no_quality_control", "verify_parentage", "exclusion_threshold",
)  # fmt: skip


class Options:
    def __init__(self, entries: list[Entry], model: Model) -> None:
        self._model, self._given, self._functions = model, dict[str, Entry](), list[Entry]()
        for entry in entries:
            name, *rest = entry.words or [""]
            own = Entry(entry.source, entry.line, f"OPTION {name}", rest)
            if (key := name.lower()) == "se_covar_function":
                self._functions.append(own)
            elif key in map(str.lower, _KNOWN):
                self._given.setdefault(key, own)  # BLUPF90 takes the first too
            elif _IGNORED.fullmatch(key):
                log.info(
                    f"OPTION {name} concerns BLUPF90's own speed, checks or printing, and is ignored"
                )
            elif _UNWRITTEN.fullmatch(key):
                instead = "; gp-glssi tests markers" * (key == "snp_p_value")
                log.warning(f"OPTION {name} asks for a file that is not written{instead}")
            elif [own.number(word) for word in rest if key in _NEUTRAL] != _NEUTRAL.get(key):
                hint = nearest(name, _KNOWN)
                raise own.fault(
                    f"is not supported, and may change the numbers. {hint * hint.startswith('Did')}".strip()
                )

    def _number(self, name: str, default: float) -> float:
        entry = self._given.get(name)
        return entry.number(entry.words[0]) if entry and entry.words else default

    def parameters(self) -> dict[str, Any]:
        values: dict[str, Any] = {"missing": [f"{self._number('missing', 0):.15g}"]}
        method = self._given.get("method")
        if method and method.text().upper() not in ("VCE", "BLUP"):
            raise method.fault("takes VCE or BLUP.")
        if method and method.text().upper() == "VCE" and self._number("maxrounds", 1):
            values |= {"estimate": "reml", "structure": "keep-zeros"}
            if self._given.keys() & {"conv_crit", "maxrounds"}:
                log.info("REML runs to its own tolerance, whatever conv_crit and maxrounds say")
        else:
            tolerance = math.sqrt(min(max(self._number("conv_crit", 1e-14), 1e-20), 1e-8))
            values["solver"] = {
                "tolerance": tolerance,
                "max_iterations": self._number("maxrounds", 0) or None,
            }
        if "sol" in self._given or "store_accuracy" in self._given:
            values["reliability"] = "exact"
        if self._functions:
            values["functions"] = dict(map(self._function, self._functions))
        return values | self._genomic()

    def _function(self, entry: Entry) -> tuple[str, str]:
        def element(found: re.Match[str]) -> str:
            numbers = [int(word) for word in found[2].split("_")[1:]]
            if found[1] == "R" and len(numbers) == 2:
                return f'residual["{numbers[0]}", "{numbers[1]}"]'
            rows = (
                [self._model.label(*numbers[k::2]) for k in range(2)] if len(numbers) == 4 else []
            )
            if not rows or not rows[0] or not rows[1] or rows[0][0] != rows[1][0]:
                raise entry.fault(f"{found[0]} is no (co)variance of the model.")
            return f'{rows[0][0]}["{rows[0][1]}", "{rows[1][1]}"]'

        if len(entry.words) < 2:
            raise entry.fault("needs a name and a formula.")
        formula = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", "".join(entry.words[1:])).replace(
            "^", "**"
        )
        return entry.words[0], re.sub(r"\b([GR])((?:_\d{1,9})+)", element, formula)

    def _genomic(self) -> dict[str, Any]:
        given, values = self._given, dict[str, Any]()
        if entry := given.get("snp_file"):
            if not entry.words or "genetic" not in self._model.groups:
                raise entry.fault("needs a file, and an animal effect.")
            values["genotypes"], *others = entry.words
            if self._model.effects[0].levels:  # renumbered
                values["genotype_ids"] = others[0] if others else f"{values['genotypes']}_XrefID"
        elif "genotypes" not in self._model.values:
            return {}
        if entry := given.get("map_file") or given.get("chrinfo"):
            values["marker_map"] = " ".join(entry.words)
        blend = 0.05
        if entry := given.get("alphabeta"):
            weights = [entry.number(word) for word in entry.words]
            if len(weights) != 2 or abs(sum(weights) - 1) > 1e-9:
                raise entry.fault("needs two weights that add up to 1.")
            blend = weights[1]
        if (tuning := self._number("tunedg", 2)) not in _TUNINGS:
            raise given["tunedg"].fault("only 0, 1, 2 and 4 are supported.")
        values["genomic"] = {
            "blend": blend,
            "tune": _TUNINGS[int(tuning)],
            "tune_first": "no_tunedg_first" not in given,
        }
        if "no_quality_control" not in given:
            values["qc"] = {
                key: self._number(name, default) for name, (key, default) in _QUALITY.items()
            }
            if self._number("verify_parentage", 3) > 1 and "pedigree" in self._model.values:
                values["qc"]["parent_conflicts"] = self._number("exclusion_threshold", 1) / 100
        return values
