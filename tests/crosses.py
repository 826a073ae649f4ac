"""Two breeds and their cross, with additive and dominance effects, and the dense model."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from tests import dense_formulas as dense
from tests.support import random_calls, write_csv, write_params, write_plink

ADDITIVE = 0.05 * np.array([[1, 0.5, 0.7], [0.5, 1.4, 0.8], [0.7, 0.8, 1.1]])
DOMINANCE = 0.03 * np.array([[1, 0.2, 0.4], [0.2, 1, 0.4], [0.4, 0.4, 1.5]])
RESIDUAL = np.array([1.0, 2.0, 1.5])


@dataclass
class Crosses:
    calls: np.ndarray
    records: dict
    populations: str

    @classmethod
    def made(cls, individuals, markers, count, populations="ABX", missing=0.03):
        rng = np.random.default_rng(markers)
        calls = random_calls(rng, individuals, markers, missing)
        calls[1] = calls[0]  # clones
        row, size = np.resize(np.arange(individuals - 2), count), len(populations)
        records = {
            "id": np.char.add("i", row.astype(str)),
            "breed": np.array(list(populations))[row % size],
            "sex": rng.choice(list("MF"), count),
            "w": rng.integers(1, 4, count),
        }
        made = cls(calls, records, populations)
        V = made.covariance(
            ADDITIVE[:size, :size], DOMINANCE[:size, :size], np.diag(RESIDUAL[:size])
        )
        records["y"] = (
            20 + np.linalg.cholesky(V + 0.5 * made.repeats) @ rng.normal(size=count)
        ).round(4)
        made.write()
        return made

    def write(self, **keys):
        markers = [f"m{k}" for k in range(self.calls.shape[1])]
        write_plink("g", self.ids, markers, self.calls, ["AG"] * len(markers))
        write_csv("records.csv", self.records)
        values = {
            "data": "records.csv", "genotypes": "g.bed", "id": "id", "traits": ["y"], "weight": "w",
            "by": {"column": "breed", "levels": list(self.populations)}, "fixed": {"sex": "cross"},
            "dominance": True,
            "variances": {
                "marker": ADDITIVE.tolist(), "dominance_marker": DOMINANCE.tolist(),
                "residual": RESIDUAL.tolist(),
            },
        }  # fmt: skip
        write_params("p.yaml", **values | keys)

    @property
    def ids(self):
        return [f"i{k}" for k in range(len(self.calls))]

    @property
    def heterozygous(self):
        return np.where(np.isnan(self.calls), np.nan, self.calls == 1)

    @property
    def codings(self):
        return dense.centred(self.calls)[0], dense.centred(self.heterozygous)[0]

    @property
    def N(self):
        return dense.indicators(self.records["id"], self.ids)

    @property
    def member(self):
        return dense.indicators(self.records["breed"], list(self.populations))

    @property
    def repeats(self):
        return self.N @ self.N.T

    def by_population(self, columns):
        return np.hstack([columns * own[:, None] for own in self.member.T])

    @property
    def X(self):
        inbreeding = 1 - self.N @ np.nanmean(self.heterozygous, axis=1)
        return self.by_population(
            np.column_stack([dense.indicators(self.records["sex"]), inbreeding])
        )

    def R(self, residual):
        return np.diag(self.member @ residual.diagonal() / self.records["w"])

    def covariance(self, additive, dominance, residual):
        (Z, W), N, member = self.codings, self.N, self.member
        parts = (
            N @ C @ C.T @ N.T * (member @ G @ member.T) for C, G in ((Z, additive), (W, dominance))
        )
        return sum(parts) + self.R(residual)

    def snp_blup(self, more=0.0):
        """The paper's SNP-BLUP: effects run additive then dominance, by population, by marker."""
        Z = np.hstack([self.by_population(self.N @ coded) for coded in self.codings])
        G = np.kron(block_diag(ADDITIVE, DOMINANCE), np.eye(self.calls.shape[1]))
        return dense.blup(self.records["y"], self.X, Z, G, self.R(np.diag(RESIDUAL)) + more)
