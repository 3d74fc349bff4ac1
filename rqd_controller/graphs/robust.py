"""A sparse r-robust graph of any size."""

from rqd_controller.graphs.drawing import Drawing, within_limits
from rqd_node.errors import InputError


def robust_drawing(nodes: int, r: int, directed: bool = True) -> Drawing:
    """The first 2r − 1 nodes form a complete graph, and each later node hears r earlier ones.

    The complete graph is r-robust, and a newcomer that hears r nodes keeps it so. Node v hears the r nodes
    from v/2 on, so that no node has many hearers and every path is short. In the directed graph it also
    hears the r nodes from (v + nodes)/2 on. As in a de Bruijn graph, every node then reaches every other,
    and outside the core each hears and tells at most 2r.
    """
    core = 2 * r - 1
    if nodes < core:
        raise InputError(
            f"no graph of {nodes} nodes is {r}-robust. Use at least {core} nodes, "
            f"or an `r` of at most {(nodes + 1) // 2}."
        )
    within_limits(nodes, core * (core - 1) + 2 * r * (nodes - core))
    edges: dict[tuple[int, int], None] = {}
    for hearer in range(nodes):
        earlier = range(core) if hearer < core else range(hearer // 2, hearer // 2 + r)
        # Two more senders bring a node of the core to the in-degree of the others.
        later = range(min(r, 2) if hearer < core else r) if directed else ()
        for sender in [*earlier, *(((hearer + nodes) // 2 + step) % nodes for step in later)]:
            if sender < hearer or (directed and sender > hearer):
                edges[sender, hearer] = None
    names = [str(node) for node in range(nodes)]
    return Drawing(names, [(names[sender], names[hearer]) for sender, hearer in edges], directed)
