"""Bounds on robustness that follow from a theorem or from a pair of sets, and cost little."""

from rqd_controller.graphs.wiring import Sets, Wiring, members

# How many nodes are tried as the seed of a complete subgraph.
SEEDS = 8


def plain_witness(wiring: Wiring) -> Sets:
    """The better of two splits that every graph of two nodes or more has."""
    loneliest = 1 << min(range(wiring.size), key=lambda node: wiring.hears[node].bit_count())
    half = (1 << wiring.size // 2) - 1
    splits = [(part, wiring.everyone ^ part) for part in (loneliest, half)]
    return min(splits, key=lambda sets: max(map(wiring.reach, sets)))


def follows_from_degrees(wiring: Wiring, r: int) -> bool:
    """A closed set holds a node and all but r − 1 of its senders. Two such sets may not fit."""
    fewest, next_fewest = sorted(heard.bit_count() for heard in wiring.hears)[:2]
    return max(fewest - r + 2, 1) + max(next_fewest - r + 2, 1) > wiring.size


def grows_from_a_core(wiring: Wiring, r: int) -> bool:
    """Whether the graph can be built from a complete one of 2r − 1 nodes, by adding nodes that hear r."""
    mutual = [heard & told for heard, told in zip(wiring.hears, wiring.tells, strict=True)]
    busiest = sorted(range(wiring.size), key=lambda node: -mutual[node].bit_count())
    cores = (_clique(mutual, seed) for seed in dict.fromkeys([0, *busiest[:SEEDS]]))
    return any(
        core.bit_count() >= 2 * r - 1 and not wiring.closed_within(wiring.everyone ^ core, r)
        for core in cores
    )


def _clique(mutual: list[int], seed: int) -> int:
    clique, candidates = 1 << seed, mutual[seed]
    while candidates:
        _, node = max(((mutual[node] & candidates).bit_count(), -node) for node in members(candidates))
        clique |= 1 << -node
        candidates &= mutual[-node]
    return clique
