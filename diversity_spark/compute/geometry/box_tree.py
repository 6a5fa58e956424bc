"""Exact farthest-first in up to four dimensions, on a tree of boxes that grows only where needed.

A point's gap is its distance to the nearest pick so far, and the next pick is the point with the
widest gap. The picks are the same, to the bit, as those of a plain loop over all points.

One pass links the points of each grid cell into chains. Every node of the tree starts closed: it
has only an upper bound on its points' gaps, computed from its box. A node is opened only when it
could hold the next pick. Opening divides a range of cells, or fetches one cell's points, or splits
a large set of fetched points. Most points are never read again after the first pass. If the picks
are so many that most cells would be opened, the points are sorted by cell instead of chained.

Nodes come in octets of eight siblings, which are processed together, one in each SIMD lane.
"""

from typing import Any, NamedTuple

import numpy as np

from diversity_spark.compute.geometry.grid import AXES, Grid, make_grid, sort_points
from diversity_spark.compute.kernels.buffers import Layout, aligned, borrow
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.simd import (
    bits,
    convert,
    first_bit,
    highest,
    load,
    lowest,
    popcount,
    prefetch,
    ranks,
    root,
    signed,
    splat,
    store,
    unsigned,
    where,
)
from diversity_spark.compute.metrics.angle import angle_from_chords
from diversity_spark.compute.metrics.haversine import EARTH_RADIUS_KM
from diversity_spark.compute.metrics.metric import EUCLIDEAN, HAVERSINE, MANHATTAN
from diversity_spark.compute.metrics.points import Dense, Points

OCTET = 8

# A node is a range of CELLS or of fetched POINTS, both closed; a LEAF, whose points have exact
# gaps; or a BRANCH, whose children are the octet `start`. A spare node is an empty leaf.
LEAF, CELLS, POINTS, BRANCH = range(4)
# `holder` is the node itself, or for a branch the leaf or closed node below it that has its bound.
NODE = np.dtype([(name, np.int32) for name in ("kind", "start", "stop", "holder")])
# One for each octet. `closed` has a bit for each closed node. `page` is the latest page of the
# octet's nearby picks, and has `listed` of them.
HEADER = np.dtype([(name, np.int32) for name in ("parent", "closed", "page", "listed")])
USED = np.dtype([(name, np.int64) for name in ("octets", "pages", "slots", "picks")])

# A page is one cache line: the number of the page before it, then nearby picks. Each is a pick's
# rank, above a bit for each closed node in which that pick may be the nearest to some point.
PAGE = 16
MOST_PICKS = 2 ** (31 - OCTET)

# Smaller leaves measure fewer points for each pick, and make more nodes to keep up.
LEAF_POINTS = 192
# The gap of a point that has been picked. It loses to every other.
PICKED = -1.0
# Room for the rounding of an arc, as a share of it.
_ROUNDING = 1e-12
# Squares whose roots are equal differ by less than this share.
_SAME_ROOT = 1e-15
# Positions and slots are 32-bit.
_MOST_POINTS = 2**30
# With fewer points than this for each pick, most cells get opened. Sorting the points by cell then
# costs less than following the cells' chains.
_SORTED_POINTS_PER_PICK = 512
# The number of halvings that cut a box into eight parts.
_OCTET_BITS = 3


class BoxTree(NamedTuple):
    """The arrays of one traversal. Node number `at` is lane `at % OCTET` of octet `at // OCTET`.

    - `bounds[at]` is an upper bound on the gaps of all points below the node.
    - `marks[at]` is, for a closed node, the rank of the pick that gave its bound. For a leaf it is
      the slot of the point with the widest gap.
    - `boxes[octet, axis]` has the low and the high walls of the octet's eight boxes.
    - A fetched point has a slot, which is its index in `places[axis]` (its coordinates),
      `positions`, `gaps` and `owners`.
    - `picks` has the picks' coordinates, and `used[0]` counts the octets, pages, slots and picks in
      use.

    Only the lengths of the tuples `form` and `axes` matter: they are the metric's form and the
    points' width. A tuple's length is a constant to the compiler, so each kind of points gets its
    own code.
    """

    form: tuple[int, ...]
    axes: tuple[int, ...]
    first: int
    used: np.ndarray
    headers: np.ndarray
    nodes: np.ndarray
    bounds: np.ndarray
    marks: np.ndarray
    boxes: np.ndarray
    pages: np.ndarray
    visits: np.ndarray
    places: np.ndarray
    positions: np.ndarray
    gaps: np.ndarray
    owners: np.ndarray
    picks: np.ndarray
    nearby: np.ndarray


# The traversal: open the best node until it is a leaf, pick from it, and update the tree.


def suits(points: Points, k: int = 0) -> bool:
    """Whether `traverse` can handle these points and k picks."""
    flat = isinstance(points, Dense) and 0 < points.values.shape[1] <= AXES
    boxed = points.metric.form in (EUCLIDEAN, MANHATTAN, HAVERSINE)
    return flat and boxed and len(points) <= _MOST_POINTS and k <= MOST_PICKS


def traverse(
    points: Points, k: int, start: int, stop_below: float, with_owners: bool
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray | None]:
    """Run farthest-first for k ≥ 1 picks, and return the fields of `farthest_first`'s result."""
    values = points.view.values
    owners = np.empty(len(values) if with_owners else 0, np.int32)
    chained = len(values) > _SORTED_POINTS_PER_PICK * k or stop_below > 0
    grid = make_grid(values, owners, chained)
    octets = len(grid.filled) // 6 + len(values) // 256 + 2
    tree = _reserve(points.metric.form, start, values.shape, k + 1, octets)
    if not chained:
        sort_points(values, tree.axes, grid, tree.places, tree.positions)
    tree = tree if with_owners else tree._replace(owners=owners)
    _make_root(tree, grid, values[start])
    indices, distances = np.full(k, start), np.full(k, np.inf)
    while (radius := _search(tree, grid, values, stop_below, indices, distances)) < 0:
        tree = _with_more_room(tree)
    count = tree.used[0]["picks"]
    if with_owners:
        _fill_owners(tree, np.empty(len(grid.filled), np.int32), owners)
        owners[indices[:count]] = np.arange(count)
    return indices[:count], distances[:count], radius, owners if with_owners else None


def _make_root(tree: BoxTree, grid: Grid, first: np.ndarray) -> None:
    """Set up the first pick and octet 0: one node for the grid, one for the points outside it."""
    cells = grid.heads.shape[1] - 1
    tree.nodes[:OCTET] = [(LEAF, 0, 0, lane) for lane in range(OCTET)]
    tree.bounds[:OCTET], tree.marks[:OCTET], tree.boxes[0], closed = PICKED, 0, 0.0, 0
    for lane, (start, stop) in enumerate([(0, cells), (cells, cells + 1)]):
        if grid.filled[stop] > grid.filled[start]:
            tree.nodes[lane], tree.bounds[lane] = (CELLS, start, stop, lane), np.inf
            closed |= 1 << lane
    tree.boxes[0, :, :, 0], tree.boxes[0, :, :, 1] = grid.box, (-np.inf, np.inf)
    tree.used[0], tree.headers[0] = (1, 1, 0, 1), (0, closed, 0, 1)
    tree.picks[0], tree.pages[0, :2] = first, (-1, closed)


@noalloc_kernel
def _search(
    tree: BoxTree,
    grid: Grid,
    values: np.ndarray,
    stop_below: float,
    indices: np.ndarray,
    distances: np.ndarray,
) -> float:
    """Make picks until done. Returns the radius, or -1 if the tree needs larger arrays to go on."""
    used = tree.used[0]
    while _has_room(tree):
        at = _best_of(tree, 0)
        if tree.bounds[at] == PICKED:
            return 0.0
        if tree.nodes[at].kind != LEAF:
            octet = _open_node(tree, grid, values, at)
            while octet:
                octet = _report_up(tree, octet)
        elif used.picks == len(indices) or tree.bounds[at] < stop_below:
            return tree.bounds[at]
        else:
            slot, rank = tree.marks[at], used.picks
            indices[rank], distances[rank] = tree.positions[slot], tree.bounds[at]
            for axis in range(len(tree.axes)):
                tree.picks[rank, axis] = tree.places[axis, slot]
            tree.gaps[slot], used.picks = PICKED, rank + 1
            _add_pick(tree, rank, at)
    return -1.0


@inline_kernel
def _add_pick(tree: BoxTree, rank: int, home: int) -> None:
    """Update every node in which a new pick, from the leaf `home`, may narrow a gap."""
    # `visits` lists leaves from its back. From its front it lists octets, each above a bit for the
    # node that is listed already. The line from `home` to the root comes first, as it is known.
    visits, done, count, leaves = tree.visits, 0, 0, len(tree.visits) - 1
    visits[leaves] = at = home
    _prefetch_leaf(tree, home)
    while True:
        _prefetch_octet(tree, at // OCTET)
        visits[unsigned(count)] = at // OCTET << OCTET | 1 << at % OCTET
        count += 1
        if at < OCTET:
            break
        at = signed(tree.headers[unsigned(at // OCTET)].parent)
    line = count
    while done < count:
        octet, listed = visits[unsigned(done)] >> OCTET, visits[unsigned(done)]
        done += 1
        bounds, walls = load(tree.bounds, octet * OCTET, OCTET), _to_boxes(tree, octet, rank, False)
        near = bits(walls < bounds) & ~listed
        closed = near & tree.headers[unsigned(octet)].closed
        if closed:
            _add_nearby(tree, octet, rank, closed)
            corners = _to_boxes(tree, octet, rank, True)
            nearer = _lanes_of(closed) & (corners < bounds)
            store(tree.bounds, octet * OCTET, where(nearer, corners, bounds))
            marks = load(tree.marks, octet * OCTET, OCTET)
            store(tree.marks, octet * OCTET, where(nearer, rank, marks))
        near &= ~closed
        while near:
            at = octet * OCTET + first_bit(near)
            near &= near - 1
            node = tree.nodes[unsigned(at)]
            if node.kind == BRANCH:
                visits[unsigned(count)] = signed(node.start) << OCTET
                count += 1
                _prefetch_octet(tree, signed(node.start))
            else:
                leaves -= 1
                visits[unsigned(leaves)] = at
                _prefetch_leaf(tree, at)
    for place in range(leaves, len(visits)):
        at = signed(visits[unsigned(place)])
        widest = tree.gaps[np.uint32(tree.marks[unsigned(at)])]
        _narrow_gaps(tree, at, rank)
        if tree.gaps[np.uint32(tree.marks[unsigned(at)])] != widest or at == home:
            _find_widest(tree, at)
    for done in range(count - 1, line - 1, -1):
        _report_up(tree, visits[unsigned(done)] >> OCTET)
    for done in range(line - 1):
        _report_up(tree, visits[unsigned(done)] >> OCTET)


@inline_kernel
def _prefetch_octet(tree: BoxTree, octet: int) -> None:
    lines = 2 * len(tree.axes)
    for line in range(lines):
        prefetch(tree.boxes, (octet * lines + line) * OCTET)
    prefetch(tree.bounds, octet * OCTET)
    prefetch(tree.headers, octet)
    prefetch(tree.nodes, octet * OCTET)
    prefetch(tree.nodes, octet * OCTET + OCTET // 2)


@noalloc_kernel
def _fill_owners(tree: BoxTree, of_cells: np.ndarray, owners: np.ndarray) -> None:
    """Replace each point's cell in `owners` with the rank of the pick that covers the point."""
    for at in range(tree.used[0].octets * OCTET):
        node = tree.nodes[at]
        if node.kind == CELLS:
            for cell in range(node.start, node.stop):
                of_cells[cell] = tree.marks[at]
    for i in range(len(owners)):
        owners[i] = of_cells[np.uint32(owners[i])]
    for at in range(tree.used[0].octets * OCTET):
        node = tree.nodes[at]
        if node.kind in (POINTS, LEAF):
            for slot in range(node.start, node.stop):
                owner = tree.marks[at] if node.kind == POINTS else tree.owners[slot]
                owners[tree.positions[slot]] = owner


# The nodes' storage.


def _reserve(form: int, first: int, shape: tuple[int, int], k: int, octets: int) -> BoxTree:
    """An empty tree. There are slots for all points, which take memory only as they are filled."""
    slots, width, nodes = shape[0] + OCTET, shape[1], octets * OCTET
    layouts: dict[str, Layout] = {
        "headers": ((octets,), HEADER),
        "nodes": ((nodes,), NODE),
        "bounds": ((nodes,), np.float64),
        "marks": ((nodes,), np.int32),
        "boxes": ((octets, width, 2, OCTET), np.float64),
        "pages": ((4 * octets, PAGE), np.int32),
        "visits": ((nodes,), np.int64),
        "places": ((width, slots), np.float64),
        "positions": ((slots,), np.int32),
        "gaps": ((slots,), np.float64),
        "owners": ((slots,), np.int32),
        "picks": ((k, width), np.float64),
        "nearby": ((k,), np.int32),
    }
    arrays = dict(zip(layouts, borrow("tree", list(layouts.values())), strict=True))
    return BoxTree((0,) * form, (0,) * width, first, np.zeros(1, USED), **arrays)


def _with_more_room(tree: BoxTree) -> BoxTree:
    def doubled(array: np.ndarray) -> np.ndarray:
        larger = aligned((2 * len(array), *array.shape[1:]), array.dtype)
        larger[: len(array)] = array
        return larger

    full = tree.used[0]["octets"] == len(tree.headers)
    names = ("headers", "nodes", "bounds", "marks", "boxes", "visits") if full else ("pages",)
    larger: dict[str, Any] = {name: doubled(getattr(tree, name)) for name in names}
    return tree._replace(**larger)


@inline_kernel
def _has_room(tree: BoxTree) -> bool:
    """For one more step: a new octet that lists every pick, or a pick that every octet lists."""
    used = tree.used[0]
    return used.octets < len(tree.headers) and used.pages + used.octets + used.picks < len(
        tree.pages
    )


@inline_kernel
def _add_nearby(tree: BoxTree, octet: int, rank: int, lanes: int) -> None:
    header = tree.headers[unsigned(octet)]
    if header.listed == PAGE - 1:
        page = tree.used[0].pages
        tree.pages[page, 0], header.page, header.listed = header.page, page, 0
        tree.used[0].pages = page + 1
    header.listed += 1
    tree.pages[np.uint32(header.page), np.uint32(header.listed)] = rank << OCTET | lanes


@inline_kernel
def _gather_nearby(tree: BoxTree, at: int) -> int:
    """Put in `nearby` the picks that are listed for a closed node, and give their count."""
    header, count = tree.headers[at // OCTET], 0
    page, listed = signed(header.page), signed(header.listed)
    while page >= 0:
        for place in range(1, listed + 1):
            entry = tree.pages[unsigned(page), unsigned(place)]
            tree.nearby[unsigned(count)] = entry >> OCTET
            count += (entry >> (at % OCTET)) & 1
        page, listed = tree.pages[page, 0], PAGE - 1
    return count


@inline_kernel
def _best_of(tree: BoxTree, octet: int) -> int:
    """The holder of the octet's highest bound. Ties go to a closed node, or the lowest position."""
    bounds = load(tree.bounds, octet * OCTET, OCTET)
    tied = bits(bounds == highest(bounds))
    best = signed(tree.nodes[unsigned(octet * OCTET + first_bit(tied))].holder)
    tied &= tied - 1
    while tied and tree.nodes[unsigned(best)].kind == LEAF:
        other = signed(tree.nodes[unsigned(octet * OCTET + first_bit(tied))].holder)
        tied &= tied - 1
        if tree.nodes[other].kind != LEAF or _position(tree, other) < _position(tree, best):
            best = other
    return best


@inline_kernel
def _position(tree: BoxTree, leaf: int) -> int:
    return tree.positions[np.uint32(tree.marks[unsigned(leaf)])]


@inline_kernel
def _report_up(tree: BoxTree, octet: int) -> int:
    """Give the octet's parent its best bound. Returns the parent's octet."""
    parent = np.uint32(tree.headers[unsigned(octet)].parent)
    tree.bounds[parent] = highest(load(tree.bounds, octet * OCTET, OCTET))
    tree.nodes[parent].holder = _best_of(tree, octet)
    return int(parent // OCTET)


_LANE_BITS = 1 << np.arange(OCTET, dtype=np.int32)


@inline_kernel
def _lanes_of(mask: int) -> Any:
    """The lanes whose bits are set."""
    return (load(_LANE_BITS, 0, OCTET) & mask) > 0


# Distances from a pick to eight boxes, or to eight fetched points.


@inline_kernel
def _to_boxes(tree: BoxTree, octet: int, rank: int, farthest: bool) -> Any:
    """Lower bounds on the distance from a pick to an octet's boxes; upper bounds if `farthest`."""
    width, sums = len(tree.axes), splat(0.0, OCTET)
    for axis in range(width):
        x, at = tree.picks[unsigned(rank), unsigned(axis)], (octet * width + axis) * 2 * OCTET
        below, above = load(tree.boxes, at, OCTET) - x, x - load(tree.boxes, at + OCTET, OCTET)
        if farthest:
            step = abs(where(below < above, below, above))
        else:
            step = where(below > above, below, above)
            step = where(step > 0.0, step, 0.0)
        sums += step if len(tree.form) == MANHATTAN else step * step
    factor = 1 + _ROUNDING if farthest else 1 - _ROUNDING
    if len(tree.form) == HAVERSINE:
        sums = where(sums * factor < 4.0, sums * factor, 4.0)
        return EARTH_RADIUS_KM * factor * angle_from_chords(sums, 4.0 - sums)
    # Rounding is monotonic and these are the steps that `distance` takes, so no slack is needed.
    return sums if len(tree.form) == MANHATTAN else root(sums)


@inline_kernel
def _to_points(tree: BoxTree, slot: int, pick: tuple[float, ...]) -> Any:
    """The gaps from `pick` to the points from `slot` on, in the form that `_as_distance` takes."""
    apart = together = splat(0.0, OCTET)
    for axis in range(len(tree.axes)):
        x, y = pick[axis], load(tree.places, axis * tree.places.shape[1] + slot, OCTET)
        term = abs(y - x) if len(tree.form) == MANHATTAN else (y - x) * (y - x)
        apart = apart + term if axis else term
        together += (y + x) * (y + x)
    if len(tree.form) == HAVERSINE:
        return EARTH_RADIUS_KM * angle_from_chords(apart, together)
    return apart


@inline_kernel
def _as_distance(tree: BoxTree, gap: float) -> float:
    """A stored gap as `distance` gives it. Euclidean gaps are stored squared, to spare roots."""
    return root(gap) if len(tree.form) == EUCLIDEAN and gap > 0.0 else gap


# Leaves, whose points have exact gaps.


@inline_kernel
def _make_leaf(tree: BoxTree, at: int, nearby: int) -> None:
    node = tree.nodes[at]
    for slot in range(node.start, node.stop, OCTET):
        fresh = where(load(tree.positions, slot, OCTET) == tree.first, splat(PICKED, OCTET), np.inf)
        inside = ranks(OCTET) < node.stop - slot
        store(tree.gaps, slot, where(inside, fresh, load(tree.gaps, slot, OCTET)))
    node.kind = LEAF
    for place in range(nearby):
        _narrow_gaps(tree, at, signed(tree.nearby[place]))
    _find_widest(tree, at)


@inline_kernel
def _prefetch_leaf(tree: BoxTree, at: int) -> None:
    node = tree.nodes[unsigned(at)]
    for slot in range(node.start, node.stop + OCTET - 1, OCTET):
        prefetch(tree.gaps, slot)
        for axis in range(len(tree.axes)):
            prefetch(tree.places, axis * tree.places.shape[1] + slot)


@inline_kernel
def _narrow_gaps(tree: BoxTree, at: int, rank: int) -> None:
    """Lower a leaf's gaps for a new pick. Lanes past the leaf's end are written back unchanged."""
    start, stop = signed(tree.nodes[unsigned(at)].start), tree.nodes[unsigned(at)].stop
    row, last = tree.picks[unsigned(rank)], len(tree.axes) - 1
    pick = (row[0], row[min(1, last)], row[min(2, last)], row[last])
    left = splat(float(stop - start), OCTET) - convert(ranks(OCTET), np.float64)
    for slot in range(start, stop, OCTET):
        gaps, old = _to_points(tree, slot, pick), load(tree.gaps, slot, OCTET)
        gaps = where(left > 0.0, gaps, np.inf)
        store(tree.gaps, slot, where(gaps < old, gaps, old))
        if len(tree.owners):
            store(tree.owners, slot, where(gaps < old, rank, load(tree.owners, slot, OCTET)))
        left -= float(OCTET)


@inline_kernel
def _find_widest(tree: BoxTree, at: int) -> None:
    node, widest = tree.nodes[unsigned(at)], splat(PICKED, OCTET)
    start, stop = signed(node.start), signed(node.stop)
    left = splat(float(stop - start), OCTET) - convert(ranks(OCTET), np.float64)
    for slot in range(start, stop, OCTET):
        gaps = load(tree.gaps, slot, OCTET)
        widest = where((gaps > widest) & (left > 0.0), gaps, widest)
        left -= float(OCTET)
    gap, winner, close = highest(widest), start, 0
    floor, bound = gap - abs(gap) * _SAME_ROOT, _as_distance(tree, gap)
    for slot in range(start, stop, OCTET):
        lanes = bits(load(tree.gaps, slot, OCTET) >= floor) & ((1 << min(stop - slot, OCTET)) - 1)
        winner, close = where(lanes > 0, slot + first_bit(lanes), winner), close + popcount(lanes)
    if close > 1:
        winner = -1
        for slot in range(start, stop):
            first = winner < 0 or tree.positions[slot] < tree.positions[winner]
            if first and tree.gaps[slot] >= floor and _as_distance(tree, tree.gaps[slot]) == bound:
                winner = slot
    tree.bounds[unsigned(at)], tree.marks[unsigned(at)] = bound, winner


# Opening a closed node by one step.


@inline_kernel
def _open_node(tree: BoxTree, grid: Grid, values: np.ndarray, at: int) -> int:
    """Open a closed node by one step, and return the lowest octet that changed."""
    node, nearby = tree.nodes[at], _gather_nearby(tree, at)
    tree.headers[at // OCTET].closed &= ~(1 << at % OCTET)
    if node.kind == CELLS:
        first, last = grid.filled[np.uint32(node.start)], grid.filled[np.uint32(node.stop)]
        if not len(grid.heads) and (node.stop - node.start == 1 or last - first <= LEAF_POINTS):
            node.kind, node.start, node.stop = POINTS, first, last
            _prefetch_leaf(tree, at)
        elif node.stop - node.start == 1:
            _fetch(tree, grid, values, at)
        if node.kind == POINTS:
            _fit_box(tree, at)
    if node.kind == POINTS and node.stop - node.start <= LEAF_POINTS:
        _make_leaf(tree, at, nearby)
        return at // OCTET
    octet = tree.used[0].octets
    tree.used[0].octets = octet + 1
    for axis in range(len(tree.axes)):
        for side in range(2):
            wall = splat(tree.boxes[at // OCTET, axis, side, at % OCTET], OCTET)
            store(tree.boxes, ((octet * len(tree.axes) + axis) * 2 + side) * OCTET, wall)
    if node.kind == CELLS:
        _divide_cells(tree, grid, at, octet)
    else:
        _divide_points(tree, at, octet)
    _inherit(tree, at, octet, nearby)
    node.kind, node.start = BRANCH, octet
    return octet


@inline_kernel
def _fetch(tree: BoxTree, grid: Grid, values: np.ndarray, at: int) -> None:
    """Copy a cell's points into slots, which also serve as the queue of chain links to follow."""
    node, width = tree.nodes[at], len(tree.axes)
    slot = stop = unsigned(tree.used[0].slots)
    for segment in range(len(grid.heads)):
        tree.positions[stop] = position = grid.heads[segment, np.uint32(node.start)]
        stop += unsigned(position >= 0)
    node.start = slot
    while slot < stop:
        position = np.uint32(tree.positions[slot])
        prefetch(values, position * width)
        prefetch(values, (position + 1) * width - 1)
        tree.positions[stop] = before = grid.links[position]
        prefetch(grid.links, before)
        slot, stop = slot + unsigned(1), stop + unsigned(before >= 0)
    node.kind, node.stop, tree.used[0].slots = POINTS, stop, stop
    for slot in range(unsigned(node.start), stop):
        position = np.uint32(tree.positions[slot])
        for axis in range(width):
            tree.places[axis, slot] = values[position, axis]


@inline_kernel
def _fit_box(tree: BoxTree, at: int) -> None:
    node = tree.nodes[at]
    for axis in range(len(tree.axes)):
        low = high = splat(tree.places[axis, node.start], OCTET)
        for slot in range(node.start, node.stop, OCTET):
            x = load(tree.places, axis * tree.places.shape[1] + slot, OCTET)
            inside = ranks(OCTET) < node.stop - slot
            low, high = where(inside & (x < low), x, low), where(inside & (x > high), x, high)
        tree.boxes[at // OCTET, axis, 0, at % OCTET] = lowest(low)
        tree.boxes[at // OCTET, axis, 1, at % OCTET] = highest(high)


@inline_kernel
def _divide_cells(tree: BoxTree, grid: Grid, at: int, octet: int) -> None:
    """Divide a range of cells by the top bits of their numbers, so the lowest octets are full."""
    node = tree.nodes[at]
    depth = first_bit(signed(node.stop - node.start))
    below = (depth - 1) // _OCTET_BITS * _OCTET_BITS
    for bit in range(depth - 1, below - 1, -1):
        axis, upper = grid.axes[bit], (ranks(OCTET) & (1 << (bit - below))) > 0
        walls = (octet * len(tree.axes) + axis) * 2 * OCTET
        low, high = load(tree.boxes, walls, OCTET), load(tree.boxes, walls + OCTET, OCTET)
        middle = 0.5 * (low + high)
        store(tree.boxes, walls, where(upper, middle - grid.slack[axis], low))
        store(tree.boxes, walls + OCTET, where(upper, high, middle + grid.slack[axis]))
    for lane in range(OCTET):
        child = tree.nodes[unsigned(octet * OCTET + lane)]
        child.start = min(node.start + (lane << below), node.stop)
        child.stop = min(child.start + (1 << below), node.stop)
        if grid.filled[np.uint32(child.start)] == grid.filled[np.uint32(child.stop)]:
            child.stop = child.start


@inline_kernel
def _divide_points(tree: BoxTree, at: int, octet: int) -> None:
    """Split the largest part again and again: across its longest side, or else by count."""
    first_child = octet * OCTET
    tree.nodes[first_child].start, tree.nodes[first_child].stop = (
        tree.nodes[at].start,
        tree.nodes[at].stop,
    )
    for new in range(first_child + 1, first_child + OCTET):
        largest, size = first_child, 0
        tree.nodes[new].start = tree.nodes[new].stop = 0
        for other in range(first_child, new):
            if tree.nodes[other].stop - tree.nodes[other].start > size:
                largest, size = other, tree.nodes[other].stop - tree.nodes[other].start
        if size > LEAF_POINTS:
            old, middle = tree.nodes[largest], _partition(tree, largest)
            if not old.start < middle < old.stop:
                middle = old.start + size // 2
            tree.nodes[new].start, tree.nodes[new].stop, old.stop = middle, old.stop, middle
            for changed in (largest, new):
                _fit_box(tree, changed)


@inline_kernel
def _partition(tree: BoxTree, at: int) -> int:
    node, box, lane = tree.nodes[at], tree.boxes[at // OCTET], at % OCTET
    longest = 0
    for axis in range(1, len(tree.axes)):
        if box[axis, 1, lane] - box[axis, 0, lane] > box[longest, 1, lane] - box[longest, 0, lane]:
            longest = axis
    wall, middle = 0.5 * (box[longest, 0, lane] + box[longest, 1, lane]), unsigned(node.start)
    places, positions = tree.places, tree.positions
    for slot in range(unsigned(node.start), unsigned(node.stop)):
        below = places[unsigned(longest), slot] < wall
        for row in range(unsigned(len(tree.axes))):
            places[row, slot], places[row, middle] = places[row, middle], places[row, slot]
        positions[slot], positions[middle] = positions[middle], positions[slot]
        middle += unsigned(below)
    return signed(middle)


@inline_kernel
def _inherit(tree: BoxTree, at: int, octet: int, nearby: int) -> None:
    """Bound the new nodes by the picks near their parent, and list those that matter to each."""
    header = tree.headers[octet]
    header.parent, header.closed, header.page, header.listed = at, 0, -1, PAGE - 1
    for lane in range(OCTET):
        child = tree.nodes[unsigned(octet * OCTET + lane)]
        filled = child.stop > child.start
        child.kind, child.holder = tree.nodes[at].kind if filled else LEAF, octet * OCTET + lane
        header.closed |= filled << lane
    bounds = where(_lanes_of(header.closed), splat(tree.bounds[at], OCTET), PICKED)
    marks = splat(tree.marks[at], OCTET)
    for place in range(nearby):
        rank = signed(tree.nearby[place])
        corners = _to_boxes(tree, octet, rank, True)
        bounds, marks = (
            where(corners < bounds, corners, bounds),
            where(corners < bounds, rank, marks),
        )
    store(tree.bounds, octet * OCTET, bounds)
    store(tree.marks, octet * OCTET, marks)
    for place in range(nearby):
        rank = signed(tree.nearby[place])
        lanes = bits(_to_boxes(tree, octet, rank, False) <= bounds)
        if lanes:
            _add_nearby(tree, octet, rank, lanes)
