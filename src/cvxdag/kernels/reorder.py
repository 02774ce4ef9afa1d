"""Local search over orderings, in which every ordering is scored by solving its targets.

Passing a neighbour changes the allowed causes of two targets only, and a target needs a new solve
only if it loses a cause that it uses or gains one that it wants. So all the places of one node cost
about as many solves as the node has edges.
"""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.arrange import move
from cvxdag.kernels.compiler import as_int64, inlined, kernel, subroutine
from cvxdag.kernels.kinds import Kind, assign, is_outdated, solve, unit


class OrderState(NamedTuple):
    """An ordering and its solution. `stale` nodes await a scan; `touched` targets have changed."""

    order: Ints
    B: Floats
    memos: Floats
    costs: Floats
    noise: Floats
    stale: Mask
    touched: Mask


@subroutine
def gives_up(change: float, best: float, limit: float) -> bool:
    """Tell whether a sliding node has raised the objective over `limit` above its best place."""
    return not change < best + limit


@inlined
def scan(
    p: Kind, s: OrderState, place: int, barrier: float, found: Floats
) -> tuple[float, int, int]:
    """Return the best change of the objective from moving one node, its new place, and the work.

    The node slides each way until it `gives_up`, at `barrier` times its `unit`. If there is a
    better place, `found` gets the node's cost, noise, coefficients and memo there.
    """
    (N, D), order = s.B.shape, s.order
    v, best, goal, work = order[place], 0.0, place, N
    rows, memos, before = np.empty((2, D)), np.empty((2, s.memos.shape[1])), np.empty(N, np.bool_)
    b, memo, their_b, their_memo = rows[0], memos[0], rows[1], memos[1]
    limit = barrier * unit(p, v, s.costs[v])
    for step in (-1, 1):
        for other in range(N):
            before[order[other]] = other < place
        assign(b, s.B[v])
        assign(memo, s.memos[v])
        own, noise, others, saved = s.costs[v], s.noise[v], 0.0, False
        for other in range(place + step, N if step > 0 else -1, step):
            u = order[other]
            before[u] = False
            if is_outdated(p, u, v, step < 0, s.B[u], s.memos[u], s.noise[u]):
                assign(their_b, s.B[u])
                assign(their_memo, s.memos[u])
                before[v] = step < 0
                cost, _, spent = solve(p, u, before, their_b, their_memo)
                before[v] = False
                others += cost - s.costs[u]
                work += abs(spent)
            before[u] = step > 0
            if is_outdated(p, v, u, step > 0, b, memo, noise):
                own, noise, spent = solve(p, v, before, b, memo)
                work, saved = work + abs(spent), False
            change = own - s.costs[v] + others
            if change < best:
                best, goal = change, other
                if not saved:
                    found[0], found[1], saved = own, noise, True
                    assign(found[2:], b)
                    assign(found[2 + D :], memo)
            if gives_up(change, best, limit):
                break
    return best, goal, work


@subroutine
def settle(p: Kind, s: OrderState, low: int, high: int) -> int:
    """Solve anew the targets whose solution a shuffle of the places low..high has outdated."""
    order, work = s.order, (high - low + 1) ** 2
    before = np.empty(len(order), np.bool_)
    for place in range(len(order)):
        before[order[place]] = place < low
    for place in range(low, high + 1):
        j = order[place]
        b, memo = s.B[j], s.memos[j]
        for other in range(low, high + 1):
            i = order[other]
            gained = other < place and b[i] == 0.0
            if (gained or other > place) and is_outdated(p, j, i, gained, b, memo, s.noise[j]):
                s.costs[j], s.noise[j], spent = solve(p, j, before, b, memo)
                s.stale[j] = s.touched[j] = True
                work += abs(spent)
                break
        before[j] = True
    return work


@kernel
def descend(p: Kind, s: OrderState, visit: Ints, barrier: float, least: float, budget: int) -> int:
    """Move stale nodes, in the order of `visit`, while a move gains more than `least`.

    A node becomes stale again only when its own solution changes. So a few single moves that would
    gain may be left at the end.
    """
    work, busy, D = 0, True, s.B.shape[1]
    found = np.empty(2 + D + s.memos.shape[1])
    while busy:
        busy = False
        for v in visit:
            if not s.stale[v]:
                continue
            if work >= budget:
                return work
            place = as_int64(0)
            while s.order[place] != v:
                place += 1
            change, goal, spent = scan(p, s, place, barrier, found)
            work += spent
            if change < -least:
                move(s.order, place, goal)
                work += settle(p, s, min(place, goal), max(place, goal))
                # A greedy kind may not reach in one solve what it reached step by step in the scan.
                if s.costs[v] > found[0] + least / 2:
                    s.costs[v], s.noise[v], s.touched[v] = found[0], found[1], True
                    assign(s.B[v], found[2 : 2 + D])
                    assign(s.memos[v], found[2 + D :])
                busy = True
            s.stale[v] = False
    return work


@subroutine
def _reverse(s: OrderState, low: int, high: int, forward: bool) -> None:
    """Swap the nodes at two places, one of them with its ancestors or descendants in between."""
    order, step = s.order, 1 if forward else -1
    first, last = (low, high) if forward else (high, low)
    carried, count = np.empty(len(order), np.int64), 1
    carried[0], free = order[first], first
    for place in range(first + step, last + step, step):
        node, linked = order[place], False
        for a in range(count):
            linked |= (s.B[node, carried[a]] if forward else s.B[carried[a], node]) != 0.0
        if linked and place != last:
            carried[count] = node
            count += 1
        else:
            order[free] = node
            free += step
    for a in range(count):
        order[free + a * step] = carried[a]


@kernel
def explore(
    p: Kind,
    s: OrderState,
    kept: OrderState,
    draws: Floats,
    visit: Ints,
    barrier: float,
    least: float,
) -> int:
    """Perturb the ordering and descend again, keeping the better state. Return the work.

    Each row of `draws` (n, 4), uniform in [0, 1), reverses one edge, and decides whether to descend
    now or to reverse another first. `kept` equals `s` before and after.
    """
    N, work = len(s.order), 0
    for trial in range(len(draws)):
        high = 1 + int(draws[trial, 0] * (N - 1))
        target, causes = s.B[s.order[high]], 0
        for place in range(high):
            causes += target[s.order[place]] != 0.0
        low, skip = int(draws[trial, 1] * high), int(draws[trial, 1] * causes)
        if causes > 0 and draws[trial, 2] < 0.8:
            for low in range(high):
                skip -= target[s.order[low]] != 0.0
                if skip < 0:
                    break
        _reverse(s, low, high, int(draws[trial, 2] * 1024) % 2 == 0)
        work += settle(p, s, low, high)
        feasible = True
        for j in range(N):
            feasible &= s.costs[j] < np.inf
        if feasible and draws[trial, 3] < 0.6 and trial + 1 < len(draws):
            continue
        if feasible:
            work += descend(p, s, visit, barrier, least, as_int64(1 << 60))
        gain = 0.0
        for j in range(N):
            gain += kept.costs[j] - s.costs[j]
        # A tie is kept too, so that the search drifts among orderings with the same graph.
        source, goal = (s, kept) if gain > -1e-3 * least else (kept, s)
        for j in range(N):
            goal.order[j] = source.order[j]
            if s.touched[j]:
                assign(goal.B[j], source.B[j])
                assign(goal.memos[j], source.memos[j])
                goal.costs[j], goal.noise[j] = source.costs[j], source.noise[j]
            s.touched[j] = s.stale[j] = False
    return work
