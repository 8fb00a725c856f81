"""What became of one policy, and of the whole experiment, and the stored form of both."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field

from flowprice_lab.queueing.estimates import Estimates
from flowprice_lab.queueing.stability import Load

FORMAT = 1


@dataclass(frozen=True)
class Outcome:
    """An unstable policy has ``overloads`` and no estimates."""

    peak_utilization: float
    overloads: Sequence[Load] = ()
    model_mean: float | None = None
    overall: Estimates = field(default_factory=Estimates)
    sources: Mapping[str, Estimates] = field(default_factory=dict)
    warm_up: int = 0
    notes: Sequence[str] = ()

    @property
    def stable(self) -> bool:
        return not self.overloads

    def to_document(self, source_names: Sequence[str]) -> dict[str, object]:
        return {
            "stable": self.stable,
            **self.overall.to_document(),
            "warm_up": self.warm_up,
            "model_mean": self.model_mean,
            "peak_utilization": self.peak_utilization,
            "overloads": [asdict(load) for load in self.overloads],
            "sources": {
                name: self.sources.get(name, Estimates()).to_document() for name in source_names
            },
        }


@dataclass(frozen=True)
class Comparison:
    """The outcomes by policy name, and what a reader should know about them."""

    scenario: str
    source_names: Sequence[str]
    seed: int
    jobs: int
    policies: Mapping[str, Outcome]
    notes: Sequence[str]

    def to_document(self) -> dict[str, object]:
        return {
            "format": FORMAT,
            "kind": "queues",
            "scenario": self.scenario,
            "seed": self.seed,
            "jobs": self.jobs,
            "policies": {
                name: outcome.to_document(self.source_names)
                for name, outcome in self.policies.items()
            },
            "notes": list(self.notes),
        }
