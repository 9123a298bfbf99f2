"""The numbers that users know the clusters by, and how updates came to give them."""

from typing import Any, NamedTuple


class Event(NamedTuple):
    update: int  # 0 is the first fit
    n_samples: float
    event: str  # born, split, merged or faded
    cluster: int
    relative: int | None = None  # the cluster that it split from, or merged into

    @property
    def in_words(self) -> str:
        words = {"born": "is new", "split": f"split from {self.relative}", "merged": f"merged into {self.relative}"}
        return f"cluster {self.cluster} {words.get(self.event, self.event)}"


class Lineage(NamedTuple):
    numbers: tuple[int, ...]  # of the present clusters, ascending
    events: tuple[Event, ...]
    updates: int = 0

    @classmethod
    def first(cls, n_clusters: int, n: float) -> "Lineage":
        return cls(tuple(range(n_clusters)), tuple(Event(0, n, "born", cluster) for cluster in range(n_clusters)))

    @property
    def issued(self) -> int:
        """How many numbers were ever given out. It is also the next one."""
        return 1 + max(event.cluster for event in self.events)

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Lineage":
        events = (
            Event(int(update), float(n), str(kind), int(cluster), None if relative is None else int(relative))
            for update, n, kind, cluster, relative in saved["events"]
        )
        return cls(tuple(map(int, saved["numbers"])), tuple(events), int(saved["updates"]))

    def is_valid(self, n_clusters: int) -> bool:
        given = [event.cluster for event in self.events if event.event in ("born", "split")]
        present = set(given) - {event.cluster for event in self.events if event.event in ("merged", "faded")}
        whole = sorted(given) == list(range(self.issued))
        return whole and list(self.numbers) == sorted(present) and len(present) == n_clusters
