"""The one grammar of parameter files. Descriptions here become docs/parameters.md."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    field_validator,
    model_validator,
)

RESERVED_COMPONENTS = ("genetic", "marker", "residual", "heritability", "genetic_correlation")


INBREEDING = "genomic_inbreeding"  # the covariate that comes with dominance


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _distinct(names: list[str]) -> list[str]:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise ValueError(f"'{name}' is listed twice")
        seen.add(name)
    return names


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _numbers(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_numbers(element) for element in value]
    if not is_number(value):
        raise ValueError(f"'{value}' is not a number, a list of numbers or a matrix")
    return float(value)


Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
Names = Annotated[list[Name], BeforeValidator(_listed), AfterValidator(_distinct)]
Share = Annotated[float, Field(ge=0, le=1)]
Covariance = Annotated[float | list[float] | list[list[float]], BeforeValidator(_numbers)]
ShareLevel = Literal["pec", "chromosome", "pev", "effects"]
EffectiveRecords = Literal["auto", "genome", "chromosome", "marker", "individuals"]
Structure = Literal["unstructured", "diagonal", "factor-analytic", "keep-zeros"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class Term(Section):
    cross: Name | None = Field(default=None, description="Column whose levels each get an effect.")
    cov: Name | None = Field(
        default=None, description="Column of a covariate, nested in `cross` if given."
    )
    legendre: int | None = Field(
        default=None,
        ge=0,
        le=20,
        description="Order n: fit sqrt(k + 1/2) P_k of `cov`, k = 0 to n.",
    )
    range: tuple[float, float] | None = Field(
        default=None, description="The values of `cov` that map to -1 and 1."
    )
    traits: Names | None = Field(
        default=None, description="The traits that have this term; default all."
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.cross or self.cov):
            raise ValueError("needs `cross`, `cov` or both")
        if (self.legendre is not None) != (self.range is not None) or (self.range and not self.cov):
            raise ValueError("`legendre` needs `cov` and `range`, and `range` needs `legendre`")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("`range` must run from a lower to a higher value")
        return self

    def names(self, name: str) -> list[str]:
        """The term's own name, or one for each of its polynomials."""
        if self.legendre is None:
            return [name]
        return [f"{name}_{order}" for order in range(self.legendre + 1)]


class RandomTerm(Term):
    matrix: Path | None = Field(
        default=None, description="Covariances among the levels: lines `id id value`, one triangle."
    )
    inverse: Path | None = Field(default=None, description="The inverse of such a matrix.")

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        if self.matrix and self.inverse:
            raise ValueError("takes `matrix` or `inverse`, not both")
        return self


class Genomic(Section):
    blend: Share = Field(default=0.05, description="The weight of A22 in G.")
    tune: bool = Field(
        default=True, description="Match the mean diagonal and mean off-diagonal of A22."
    )
    frequencies: Share | Path | None = Field(
        default=None,
        description="Allele frequencies to centre and scale by: one number, or a table `marker "
        "frequency` with an optional `allele`. Default those observed.",
    )
    matrix: Path | None = Field(
        default=None, description="G0 in place of genotypes: lines `id id value`, one triangle."
    )
    inverse: Path | None = Field(default=None, description="The inverse of G0, in the same form.")

    @field_validator("frequencies", mode="before")
    @classmethod
    def _number_or_path(cls, value: Any) -> Any:
        if not is_number(value):
            return value
        if not 0 < float(value) < 1:
            raise ValueError("must lie between 0 and 1")
        return float(value)


class Groups(Section):
    prefix: Name | None = Field(default=None, description="Parents that start so are groups.")
    codes: Names = Field(default=[], description="Parents that are groups, by name.")
    variance: float = Field(
        default=1.0, gt=0, le=1e4, description="Of a group's effect, in genetic variances."
    )

    @model_validator(mode="after")
    def _named(self) -> Self:
        if not (self.prefix or self.codes):
            raise ValueError("needs `prefix` or `codes`")
        return self


class By(Section):
    column: Name = Field(description="Column that names the environment or population.")
    levels: Names | None = Field(
        default=None, description="Its levels, in the order of the matrices."
    )


class Solver(Section):
    method: Name = Field(
        default="auto", description="One of the program's methods; `auto` chooses."
    )
    tolerance: float = Field(
        default=1e-7, gt=0, lt=1, description="Where an iterative method stops."
    )
    max_iterations: int = Field(
        default=5000, ge=1, description="Where it gives up, with exit status 3."
    )
    order: Literal["random", "fixed"] = Field(
        default="random", description="In which gp-mrr's Gauss-Seidel visits the markers."
    )


class QualityControl(Section):
    allele_frequency: Annotated[float, Field(ge=0, le=0.5)] | None = Field(
        default=None, description="Drop markers whose rarer allele is less frequent."
    )
    marker_call_rate: Share | None = Field(
        default=None, description="Drop markers called less often."
    )
    individual_call_rate: Share | None = Field(
        default=None, description="Drop the genotypes of individuals called less often."
    )
    parent_conflicts: Share | None = Field(
        default=None,
        description="Drop the genotype of an offspring that is the opposite homozygote of a parent "
        "at a larger share of the markers.",
    )


class Parameters(Section):
    data: Path | None = Field(default=None, description="Records: a table or a phenotype store.")
    genotypes: Path | None = Field(
        default=None, description="A store, or any file that gp-store reads."
    )
    pedigree: Path | None = Field(default=None, description="A table: individual, parent, parent.")
    id: Name | None = Field(
        default=None, description="The column of `data` that names the individual."
    )
    traits: Names = Field(default=[], description="The columns of `data` to evaluate.")
    weight: Name | None = Field(
        default=None, description="Column; residual variance = residual / weight."
    )
    missing: Names = Field(
        default=[], description="Codes for a missing value, besides empty, NA, NaN, `.`."
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None,
        description="The decimal mark of `data`, for numbers such as 1,234 that could be both.",
    )
    by: By | None = Field(
        default=None, description="Split one trait into a trait per level of a column."
    )
    mean: bool = Field(default=True, description="Fit a mean per trait.")
    fixed: dict[Name, Term] = Field(default={}, description="Fixed effects, by name.")
    genetic: dict[Name, Term] = Field(
        default={}, description="Correlated genetic terms; default `additive: {cross: <id>}`."
    )
    random: dict[Name, RandomTerm] = Field(default={}, description="Other random effects, by name.")
    dominance: bool = Field(
        default=False, description="Fit dominance and genomic inbreeding in gp-glssi."
    )
    variances: dict[Name, Covariance] | Path = Field(
        default={},
        description="`genetic` or `marker`, `dominance` or `dominance_marker`, `residual` and each "
        "random effect, as a number, a list "
        "(diagonal) or a matrix; or the path of an earlier result.",
    )
    estimate: Literal["reml", "pegs", "thgs", "none"] | None = Field(
        default=None, description="How to estimate variances; given ones are then starting values."
    )
    structure: Structure = Field(
        default="unstructured",
        description="Of an estimated genetic covariance: `unstructured`, `diagonal`, or in gp-mrr "
        "`factor-analytic`. With `keep-zeros`, REML holds every covariance that starts at zero.",
    )
    factors: int = Field(default=3, ge=1, description="Of a factor-analytic structure.")
    regressors: Literal["markers", "eigenvectors"] = Field(
        default="markers", description="What gp-mrr regresses on: `markers` or `eigenvectors`."
    )
    seed: int = Field(default=1, ge=0, description="For the random numbers of a solver.")
    reliability: Literal["none", "exact", "approximate", "auto"] = Field(
        default="none",
        description="PEV and reliabilities; `auto` is exact where that fits.",
    )
    solver: Solver = Field(default=Solver(), description="How the equations are solved.")
    qc: QualityControl = Field(default=QualityControl(), description="Filters; none by default.")
    genomic: Genomic = Field(default=Genomic(), description="How gp-ssgblup builds G.")
    groups: Groups | None = Field(default=None, description="Unknown-parent groups in `pedigree`.")
    marker_weights: Path | None = Field(
        default=None,
        description="Table `marker weight`; a marker's variance is multiplied by its weight.",
    )
    population: Name | None = Field(
        default=None, description="Name in the summary; default the parameter file's stem."
    )
    share: ShareLevel = Field(
        default="pec", description="What the summary holds beside marker effects."
    )
    summaries: Annotated[list[Path], BeforeValidator(_listed)] = Field(
        default=[], description="Summaries to integrate, beside those on the command line."
    )
    populations: Names = Field(default=[], description="If given, exactly these must arrive.")
    correlations: Covariance | Literal["estimate"] | None = Field(
        default=None,
        description="Between gp-snpmace's populations: a number, a matrix or `estimate`.",
    )
    reference_panels: dict[Name, Path] | Path = Field(
        default={},
        description="Genotypes per population, or one file for all: for imputation and LD.",
    )
    effective_records: EffectiveRecords = Field(
        default="auto",
        description="How a panel is scaled to a summary's PEV: `genome`, `chromosome`, `marker` or "
        "`individuals`; `auto` is the first of these that the panel allows.",
    )
    trait_aliases: dict[Name, Name] = Field(
        default={}, description="Partners' names of traits, each with the name used here."
    )

    @field_validator("fixed", "genetic", "random", mode="before")
    @classmethod
    def _spell_out_terms(cls, terms: Any) -> Any:
        if not isinstance(terms, dict):
            raise ValueError("needs a name for each term, as in {herd: cross, age: cov}")
        for name, term in terms.items():
            if not isinstance(term, dict | Term) and term not in ("cross", "cov"):
                raise ValueError(f"'{name}' must be `cross`, `cov` or a mapping, not '{term}'")
        return {n: {t: n} if isinstance(t, str) else t for n, t in terms.items()}

    @field_validator("by", mode="before")
    @classmethod
    def _spell_out_by(cls, by: Any) -> Any:
        return {"column": by} if isinstance(by, str) else by

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.by and len(self.traits) > 1:
            raise ValueError("`by` splits one trait, but `traits` lists several")
        for name, term in (*self.genetic.items(), *self.random.items()):
            if term.cross is None:
                raise ValueError(f"the random term '{name}' needs `cross`")
        if (
            self.factors != Parameters.model_fields["factors"].default
            and self.structure != "factor-analytic"
        ):
            raise ValueError("`factors` needs `structure: factor-analytic`")
        taken = {*RESERVED_COMPONENTS, *self.fixed, "dominance_marker"}
        if self.dominance:
            taken |= {"dominance", INBREEDING}
            if INBREEDING in self.fixed or "dominance" in self.genetic:
                raise ValueError(
                    f"`dominance` takes the names dominance and {INBREEDING}; rename yours"
                )
        if clashes := [name for name in self.random if name in taken]:
            raise ValueError(f"the name of the random effect '{clashes[0]}' is taken; rename it")
        if self.mean and "mean" in (*self.fixed, *self.random):
            raise ValueError("the name 'mean' is taken by the mean; rename it or set `mean: false`")
        return self

    def with_summaries(self, more: Sequence[Path | str]) -> Self:
        summaries = [*self.summaries, *(Path(path).absolute() for path in more)]
        return self.model_copy(update={"summaries": summaries})

    @property
    def genetic_terms(self) -> dict[str, Term]:
        return self.genetic or {"additive": Term(cross=self.id or "id")}

    @property
    def terms(self) -> list[Term]:
        return [*self.fixed.values(), *self.genetic_terms.values(), *self.random.values()]
