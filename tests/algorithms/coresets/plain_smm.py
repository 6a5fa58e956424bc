"""SMM a point at a time over a matrix of distances: the twin of `coresets.smm`."""

import math


def plain_smm(distances, capacity):
    """Each cluster as [center, radius, members], in the order that rows try them; and the scale."""
    clusters, anchors, scale, threshold = [], [], 0.0, 0.0
    for row in range(len(distances)):
        home = next((c for c in clusters if distances[row, c[0]] <= threshold), None)
        if home:
            home[1] = max(home[1], distances[row, home[0]])
            home[2].append(row)
        else:
            clusters.append([row, 0.0, [row]])
        if len(clusters) <= capacity:
            continue
        centers = [c[0] for c in clusters]
        order, gaps = _farthest_first(distances, centers, [c for c in centers if c in anchors])
        if gaps[-1] > 2 * scale:
            order, gaps = _farthest_first(distances, centers, [])
            scale = gaps[-1]
        anchors = [c for c, gap in zip(order, gaps, strict=True) if gap > 2 * scale]
        count = max(len(anchors), capacity * 3 // 4)
        threshold = 2 * scale if count == len(anchors) else gaps[count]
        by_center = {c[0]: c for c in clusters}
        for center, radius, members in [by_center[c] for c in order[count:]]:
            heir = min(order[:count], key=lambda c: distances[center, c])
            if distances[center, heir] + radius > 4 * scale:
                heir = min(anchors, key=lambda c: distances[center, c])
            by_center[heir][1] = max(by_center[heir][1], distances[center, heir] + radius)
            by_center[heir][2].extend(members)
        clusters = sorted((by_center[c] for c in order[:count]), key=lambda c: -len(c[2]))
    return clusters, scale


def _farthest_first(distances, centers, first):
    order, gaps = list(first), [math.inf] * len(first)
    left = {
        c: min((distances[c, f] for f in first), default=math.inf)
        for c in centers
        if c not in first
    }
    while left:
        pick = max(left, key=left.get)
        order.append(pick)
        gaps.append(left.pop(pick))
        left = {c: min(gap, distances[c, pick]) for c, gap in left.items()}
    return order, gaps
