"""What an iterative method reports about its own progress."""

from dataclasses import dataclass, field

from gpsuite.errors import NotConvergedError


@dataclass
class Convergence:
    method: str
    criterion: str
    tolerance: float
    max_iterations: int
    history: list[float] = field(default_factory=list)
    inner_iterations: int = 0

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def converged(self) -> bool:
        return bool(self.history) and self.history[-1] <= self.tolerance

    def reached(self, value: float) -> bool:
        """Record an iteration and say whether it was the last. Giving up is an error."""
        self.history.append(float(value))
        if self.converged:
            return True
        if self.iterations >= self.max_iterations or not value < float("inf"):
            raise NotConvergedError(
                f"{self.method} did not converge: after {self.iterations} iterations the "
                f"{self.criterion} is {value:.2e}, and the tolerance {self.tolerance:g}. Raise "
                "solver.max_iterations, check the variances, or choose another solver.method."
            )
        return False

    def status(self) -> str:
        return f"iteration {self.iterations}, {self.criterion} {self.history[-1]:.2e}"
