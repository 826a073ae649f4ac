"""Random unknown-parent groups under H, where genotyped descendants fix most of their levels.

u = u0 + Q g. u0 has the H without groups, and Q holds the shares of the groups less their
regression on the shares in the genotyped.
"""

from dataclasses import replace

import numpy as np

from gpsuite import progress
from gpsuite.methods.genomic_relationships import GenomicRelationships
from gpsuite.methods.relationships import Relationships
from gpsuite.numerics import dense
from gpsuite.numerics.threads import spans

_AT_ONCE = 4


def variances(A: Relationships, genomic: GenomicRelationships) -> tuple[np.ndarray, np.ndarray]:
    """Of the groups given the values of the genotyped, and of u, with var(u0) from the pedigree."""
    count, plain = A.pedigree.groups, A.with_groups_cut_off()
    plain_A22, prior = plain.among(genomic.rows), 1.0 + A.inbreeding
    own = A.mendelian[:count, None]

    def Q(values: np.ndarray) -> np.ndarray:
        shares = A.times(slice(count), values / own)
        return shares - plain.times(genomic.rows, plain_A22.solve(shares[genomic.rows]))

    of_groups = np.empty(count)
    for span in progress.tracked("groups", spans(count, _AT_ONCE)):
        unit = dense.unit_columns(len(A), span)
        of_groups[span] = genomic.single_step(A, unit, np.zeros_like)[0][span].diagonal()
        H = genomic.single_step(A, unit)[0]  # cov(u, g)
        prior += np.einsum("ik,ik->i", Q(dense.unit_columns(count, span)), 2.0 * H - Q(H[:count]))
    return of_groups, np.maximum(prior, A.mendelian)


def with_variances(A: Relationships, of_groups: np.ndarray) -> Relationships:
    count = len(of_groups)
    mendelian = np.concatenate([np.clip(of_groups, 1e-6, A.mendelian[:count]), A.mendelian[count:]])
    return replace(A, mendelian=mendelian)
