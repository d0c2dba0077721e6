"""The compiled sweep for exact depth-2 trees. Importing this module imports numba.

Rows cross the root split one at a time. For each child feature, a segment tree over its ranks
keeps the sum and the largest and smallest prefix sum of the rows that have crossed, which give
the best stump on them. Several draws go through side by side, one in each SIMD lane.
"""

import numba
import numba.extending
import numpy as np

LANES = 8  # draws in one vector instruction
_NODE = 3 * LANES  # sum, largest prefix, smallest prefix

try:
    numba.njit(cache=True)(lambda: None)
    _CAN_CACHE = True
except RuntimeError:  # nowhere writable
    _CAN_CACHE = False

_compile = numba.njit(cache=_CAN_CACHE, nogil=True, fastmath={"nnan", "nsz"}, error_model="numpy")


@numba.extending.intrinsic
def _cross(context, tree, n_leaves, leaf, weights, best):  # type: ignore[no-untyped-def]
    """Add a row's weights at a leaf, mend the path to the root, and raise `best` by the stump.

    Written with LLVM vector types, since the auto-vectoriser cannot prove that nodes do not
    overlap and would leave the lanes scalar. The changed node stays in registers.
    """

    def generate(context, builder, signature, arguments):  # type: ignore[no-untyped-def]
        from llvmlite import ir
        from numba.core import cgutils

        vector = ir.VectorType(ir.DoubleType(), LANES)
        zero = ir.Constant(vector, None)
        one = ir.Constant(ir.IntType(64), 1)
        tree, weights, best = (
            builder.bitcast(
                context.make_array(signature.args[at])(context, builder, arguments[at]).data,
                vector.as_pointer(),
            )
            for at in (0, 3, 4)
        )

        def fields(node):  # type: ignore[no-untyped-def]
            first = builder.mul(node, node.type(3))
            return [builder.gep(tree, [builder.add(first, node.type(at))]) for at in range(3)]

        def pick(comparison, left, right):  # type: ignore[no-untyped-def]
            return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)

        def load(pointer):  # type: ignore[no-untyped-def]
            return builder.load(pointer, align=8)

        def store(values, pointers):  # type: ignore[no-untyped-def]
            for value, pointer in zip(values, pointers):
                builder.store(value, pointer, align=8)

        node = builder.add(arguments[1], arguments[2])
        total = builder.fadd(load(fields(node)[0]), load(weights))
        state = [total, pick(">", total, zero), pick("<", total, zero)]
        store(state, fields(node))
        held = [cgutils.alloca_once_value(builder, value) for value in (node, *state)]
        loop = builder.append_basic_block("climb")
        done = builder.append_basic_block("root")
        builder.branch(loop)
        builder.position_at_end(loop)
        node, *own = (builder.load(slot) for slot in held)
        other = [load(pointer) for pointer in fields(builder.xor(node, one))]
        # A mask, not a branch: which side a node is on cannot be predicted.
        side = ir.VectorType(ir.IntType(64), LANES)
        bit = builder.insert_element(ir.Constant(side, None), builder.and_(node, one), one.type(0))
        spread = builder.shuffle_vector(
            bit, bit, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        )
        is_right = builder.icmp_unsigned("!=", spread, ir.Constant(side, None))
        own_start = builder.select(is_right, other[0], zero)
        other_start = builder.select(is_right, zero, own[0])
        state = [builder.fadd(own[0], other[0])] + [
            pick(sign, builder.fadd(own_start, own[at]), builder.fadd(other_start, other[at]))
            for sign, at in ((">", 1), ("<", 2))
        ]
        parent = builder.lshr(node, one)
        store(state, fields(parent))
        for value, slot in zip((parent, *state), held):
            builder.store(value, slot)
        builder.cbranch(builder.icmp_unsigned(">", parent, one), loop, done)
        builder.position_at_end(done)
        stump = pick(">", state[1], builder.fsub(state[0], state[2]))
        store([pick(">", load(best), stump)], [best])

    return numba.void(tree, numba.int64, numba.int64, weights, best), generate


@_compile
def _aligned(count: int) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    padded = np.zeros(count + LANES)
    skip = (64 - np.int64(padded.ctypes.data) % 64) % 64 // 8
    return padded[skip : skip + count]


@_compile
def _sweep(
    weights: np.ndarray,
    order: np.ndarray,
    ranks: np.ndarray,
    root: int,
    tree: np.ndarray,
    best: np.ndarray,
) -> None:
    """Set best[k] to the best stump, on any feature, of the first k + 1 rows in `order`.

    Only where k ends a run of tied root values, since no split falls elsewhere.
    """
    # On the root's own feature rows arrive in order, so running extremes do without a tree.
    total = np.zeros(LANES)
    high = np.zeros(LANES)
    low = np.zeros(LANES)
    for step in range(len(order)):
        row = order[step]
        ends_tie = step + 1 == len(order) or ranks[root, order[step + 1]] != ranks[root, row]
        for lane in range(LANES):
            total[lane] += weights[row, lane]
        if ends_tie:
            for lane in range(LANES):
                high[lane] = max(high[lane], total[lane])
                low[lane] = min(low[lane], total[lane])
                best[step, lane] = max(high[lane], total[lane] - low[lane])
    for child in range(len(ranks)):
        if child == root:
            continue
        n_leaves, highest = 2, ranks[child].max()
        while n_leaves <= highest:
            n_leaves *= 2
        tree[: 2 * n_leaves * _NODE] = 0
        for step in range(len(order)):
            row = order[step]
            _cross(tree, n_leaves, ranks[child, row], weights[row], best[step])  # type: ignore[call-arg]


@_compile
def best_trees(
    sums: np.ndarray, ranks: np.ndarray, orders: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each column, the best value, its root feature and the root's last left rank."""
    n_rows, n_draws = sums.shape
    values = np.full(n_draws, -1.0)
    roots = np.zeros(n_draws, np.int64)
    cuts = np.zeros(n_draws, np.int64)
    tree = _aligned(4 * (ranks.max() + 1) * _NODE)
    weights = _aligned(n_rows * LANES).reshape(n_rows, LANES)
    left = _aligned(n_rows * LANES).reshape(n_rows, LANES)
    right = _aligned(n_rows * LANES).reshape(n_rows, LANES)
    for first in range(0, n_draws, LANES):
        width = min(LANES, n_draws - first)
        weights[:, :width] = sums[:, first : first + width]
        for root in range(len(ranks)):
            order = orders[root]
            _sweep(weights, order, ranks, root, tree, left)
            _sweep(weights, order[::-1].copy(), ranks, root, tree, right)
            for step in range(n_rows):
                rank, rest = ranks[root, order[step]], n_rows - step - 2
                if rest >= 0 and ranks[root, order[step + 1]] == rank:
                    continue  # tied rows cross together
                for lane in range(width):
                    value = left[step, lane] + (right[rest, lane] if rest >= 0 else 0.0)
                    if value > values[first + lane]:
                        values[first + lane] = value
                        roots[first + lane], cuts[first + lane] = root, rank
    return values, roots, cuts
