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
Position = Annotated[int, Field(ge=1, le=1_000_000)]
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

    plus: list["Term"] = Field(
        default=[],
        description="Further terms with the same equations: other columns, or other traits.",
    )

    @property
    def parts(self) -> list["Term"]:
        return [self.model_copy(update={"plus": []}), *self.plus]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if any(part.plus or part.legendre != self.legendre for part in self.plus):
            raise ValueError(
                "the terms under `plus` need the same `legendre`, and no `plus` of their own"
            )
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

    correlated: dict[Name, Term] = Field(
        default={}, description="Further terms over the same levels, which share this one's matrix."
    )

    def terms(self, name: str) -> dict[str, Term]:
        return {name: self, **self.correlated}

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        if self.matrix and self.inverse:
            raise ValueError("takes `matrix` or `inverse`, not both")
        return self


class Genomic(Section):
    blend: Share = Field(default=0.05, description="The weight of A22 in G.")
    tune: bool | Literal["identity", "fst"] = Field(
        default=True,
        description="Match the mean diagonal and mean off-diagonal of A22, or with `identity` of I. "
        "`fst` takes a + (1 - a/2) G0, with a the difference of the means.",
    )
    tune_first: bool = Field(default=True, description="Tune and then blend, or the reverse.")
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
    unlisted: bool = Field(default=False, description="Parents without a row are groups.")
    fixed: bool = Field(
        default=False, description="Fixed groups, in A's inverse only, as in BLUPF90."
    )
    variance: float = Field(
        default=1.0, gt=0, le=1e4, description="Of a group's effect, in genetic variances."
    )

    @model_validator(mode="after")
    def _named(self) -> Self:
        if not (self.prefix or self.codes or self.unlisted):
            raise ValueError("needs `prefix`, `codes` or `unlisted`")
        return self


class Relationships(Section):
    inbreeding: Annotated[bool | Path, Field(union_mode="left_to_right")] = Field(
        default=True,
        description="Whether A's inverse accounts for it, or a file of lines `id coefficient`.",
    )
    generations: int | None = Field(
        default=None,
        ge=1,
        description="Keep only so many above those in `data` or genotyped; default all.",
    )
    maternal_grandsires: bool = Field(
        default=False, description="The third column is the dam's sire."
    )


class Positional(Section):
    columns: dict[
        Name,
        Annotated[
            list[Annotated[int, Field(ge=0, le=1_000_000)]],
            BeforeValidator(_listed),
            Field(min_length=1),
        ],
    ] = Field(
        description="A name for each position used in `data`; a list combines several, and 0 is a column "
        "of ones."
    )
    whole_numbers: Names = Field(
        default=[], description="Columns in which 7, 07 and 7.0 are one level."
    )
    skip: int = Field(default=0, ge=0, description="Lines above the data.")
    pedigree: tuple[Position, Position, Position] = Field(
        default=(1, 2, 3), description="The positions of individual, sire and dam."
    )
    dam: Name | None = Field(
        default=None, description="A further column, filled with the dam from the pedigree."
    )
    recipient: Position | None = Field(
        default=None, description="In the pedigree: who stands in for that dam."
    )
    groups: tuple[Position, Position] | None = Field(
        default=None,
        description="In the pedigree: the groups of an unknown sire and dam, named `-<code>`.",
    )
    groups_by_sex: bool = Field(
        default=False, description="Those of sires and of dams are different groups."
    )
    mendelian: Position | None = Field(
        default=None,
        description="In the pedigree: 1000 / Mendelian variance, in place of inbreeding.",
    )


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
    marker_map: Path | None = Field(
        default=None, description="Names, places and alleles for `genotypes`."
    )
    genotype_ids: Path | None = Field(
        default=None,
        description="Lines `new old` that rename the genotyped: BLUPF90's XrefID file.",
    )
    positional: Positional | None = Field(
        default=None,
        description="Read `data` and `pedigree` as BLUPF90 does: no header, level 0 leaves a term out, "
        "and `missing` counts for traits only.",
    )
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
    start: Path | None = Field(
        default=None,
        description="An earlier result, from whose solutions an iterative solver starts.",
    )
    qc: QualityControl = Field(default=QualityControl(), description="Filters; none by default.")
    genomic: Genomic = Field(default=Genomic(), description="How gp-ssgblup builds G.")
    groups: Groups | None = Field(default=None, description="Unknown-parent groups in `pedigree`.")
    relationships: Relationships = Field(
        default=Relationships(), description="How gp-ssgblup builds A."
    )
    functions: dict[Name, str] = Field(
        default={}, description="Formulas of (co)variances for variances.tsv."
    )
    blupf90_solutions: dict[Name, tuple[Position, Annotated[int, Field(ge=0, le=2**31)]]] = Field(
        default={},
        description="Also write BLUPF90's `solutions`: per term its effect number, and its number of "
        "levels or 0 to number them.",
    )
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
        for name, term in (*self.genetic.items(), *self.random_terms.items()):
            if not all(part.cross for part in term.parts):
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
        if self.data and not self.id:  # records of nobody
            return {}
        return self.genetic or {"additive": Term(cross=self.id or "id")}

    @property
    def random_terms(self) -> dict[str, Term]:
        return {n: t for name, term in self.random.items() for n, t in term.terms(name).items()}

    @property
    def terms(self) -> list[Term]:
        terms = *self.fixed.values(), *self.genetic_terms.values(), *self.random_terms.values()
        return [part for term in terms for part in term.parts]
