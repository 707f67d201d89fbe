/* The minimum at the points where it is plain, which most are: there is one well, and a few of
Newton's steps come to rest in it. Each loop runs over a block of points without a branch, so that
it is vectorised. `minimum.c` takes the other points, one at a time.
*/

enum { PLAIN_STEPS = QUADRATIC ? 2 : 4 }; /* more leave fewer points over, and cost at all */

/* The Hamiltonians of a block, by field and point, and what is known of their minima. */
typedef struct {
    const Points *at;
    long count;
    double coefficients[COEFFICIENTS][BLOCK];
    double costates[MOVES][BLOCK], gaps[AXES][BLOCK], floors[AXES][BLOCK];
    double best[CONTROLS][BLOCK];
    double ceiling[BLOCK]; /* no answer above this is taken; -∞ if none is */
} Block;

INLINE Hamiltonian hamiltonian_in(const Block *block, long i) {
    Hamiltonian h = {{block->at}};
    /* The compiler can then take what is the same at all points out of a loop. */
    ALL(n, COEFFICIENTS) h.agent.coefficients[n] = block->coefficients[n][VARIES[n] ? i : 0];
    ALL(k, MOVES) h.costates[k] = block->costates[k][i];
    ALL(k, AXES) h.gaps[k] = block->gaps[k][i], h.floors[k] = block->floors[k][i];
    return h;
}

/* A quadratic game has one well where it is convex. Start from that of its smooth part. */
INLINE void start_from_parabola(Block *block) {
    EACH(i, block->count) {
        Hamiltonian h = hamiltonian_in(block, i);
        Shares origin = {{0}};
        Jet terms[TERMS];
        differentiate(&h.agent, origin.x, terms);
        Jet smooth = smooth_part(&h, origin, terms), least_convex = flattest(&h, smooth, terms);
        Shares start = newton_step(smooth);
        ALL(a, CONTROLS) block->best[a][i] = clip(start.x[a], 0, 1);
        block->ceiling[i] = is_convex(&least_convex) ? INFINITY : -INFINITY;
    }
}

/* Start from the lowest point of the scan, if it shows one well and no NaN. */
INLINE void start_from_scan(Block *block) {
    double values[SCANNED][BLOCK], wells[BLOCK] = {0}, is_well[BLOCK];
    EACH(n, SCANNED) {
        Shares point = scan_point(n);
        EACH(i, block->count) {
            Hamiltonian h = hamiltonian_in(block, i);
            values_at(&h, 1, &point, &values[n][i]);
        }
    }
    EACH(n, SCANNED) {
        Shares point = scan_point(n);
        const double *here = values[n];
        EACH(i, block->count) is_well[i] = 1;
        EACH(way, AROUND) {
            const double *there = values[neighbour(n, way)];
            EACH(i, block->count) is_well[i] = there[i] < here[i] ? 0 : is_well[i];
        }
        EACH(i, block->count) {
            wells[i] += isnan(here[i]) ? 2 : is_well[i];
            block->ceiling[i] = is_well[i] ? here[i] : block->ceiling[i];
            ALL(a, CONTROLS) block->best[a][i] = is_well[i] ? point.x[a] : block->best[a][i];
        }
    }
    EACH(i, block->count) block->ceiling[i] = wells[i] == 1 ? block->ceiling[i] : -INFINITY;
}

/* A step of the projected Newton method (Bertsekas, SIAM J. Control Optim. 20, 1982). `sure` is 1
where it has stayed at a minimum. */
INLINE void take_plain_step(Block *block, double *restrict sure) {
    EACH(i, block->count) {
        Hamiltonian h = hamiltonian_in(block, i);
        Shares from;
        ALL(a, CONTROLS) from.x[a] = block->best[a][i];
        int piece;
        Shares centre = centre_for(from);
        Jet jet = jet_at(&h, centre, 1, &piece);
        double value = value_beside(&jet, centre, from), moved = 0;
        /* A control that presses on an end of its range is left out of the system. */
        ALL(a, CONTROLS) {
            double room = jet.slope[a] > 0 ? from.x[a] : jet.slope[a] < 0 ? 1 - from.x[a] : 1;
            ALL(b, CONTROLS)
                jet.curvature[b][a] = jet.curvature[a][b] = room ? jet.curvature[a][b] : a == b;
            jet.slope[a] = room ? jet.slope[a] : copysign(1, jet.slope[a]);
        }
        Shares step = newton_step(jet);
        ALL(a, CONTROLS) {
            block->best[a][i] = clip(centre.x[a] + step.x[a], 0, 1);
            moved += fabs(block->best[a][i] - from.x[a]);
        }
        double ceiling = block->ceiling[i] + 1e-9 * fabs(value);
        sure[i] = is_convex(&jet) & (moved < TOLERANCE) & (value < ceiling) ? 1 : 0;
    }
}

/* Fill `best`, and mark with 1 the points at which that is the minimum. */
INLINE void find_plain_minima(Block *block, double *sure) {
    if (QUADRATIC) start_from_parabola(block);
    else start_from_scan(block);
    _Pragma("GCC unroll 1") EACH(step, PLAIN_STEPS) take_plain_step(block, sure);
}
