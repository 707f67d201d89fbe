/* The minimum at the points where it is plain, which most are: there is one well, a few of Newton's
steps come to rest in it, and it is clear which way each drift goes. Each loop runs over a block of
points without a branch, so that it is vectorised. `policy.c` takes the others, one at a time.
*/

/* Newton's steps at every point. More leave fewer points over, and take longer at all. */
enum { PLAIN_STEPS = QUADRATIC || OFFERED ? 2 : 3 };

/* Whether one control has a closed form under any gradient along the one axis with a costate. */
enum { CLOSED = (OFFERED || (QUADRATIC && CONTROLS == 1)) && LONE_AXIS >= 0 };

/* The gradients along an axis: that which a fall meets, a rise, and a drift within the floor. */
typedef struct {
    double below, above, central, floor;
    double barred; /* the direction in which a constrained wall lies, or else 0 */
} Gradients;

/* A reflecting wall stops the drift into it, which is as if the gradient there were 0. */
INLINE Gradients walled(double below, double above, double floor, double outward,
                        const double *walls) {
    double lower = walls[0], upper = walls[1], constrained = outward > 0 ? upper : lower;
    double inward = outward > 0 ? below : above, lost = constrained ? inward : 0;
    return (Gradients){outward < 0 ? lost : below, outward > 0 ? lost : above,
                       outward ? inward : (below + above) / 2, outward ? 0 : floor,
                       constrained ? outward : 0};
}

/* The gradient that a drift meets. */
INLINE double met(Gradients g, double drift) {
    return drift > g.floor ? g.above : drift < -g.floor ? g.below : g.central;
}

/* What the points of a block face, by field and point, and what is known of their minima. */
typedef struct {
    const Points *at;
    long count;
    const double *switching[MOVES], *spreads[AXES];
    double coefficients[COEFFICIENTS][BLOCK];
    double below[AXES][BLOCK], above[AXES][BLOCK], floors[AXES][BLOCK], barred[AXES][BLOCK];
    double central[AXES][BLOCK];
    double best[CONTROLS][BLOCK], costates[AXES][BLOCK];
    double ceiling[BLOCK]; /* no answer above this is taken; -∞ if none is */
    double doubts[BLOCK];  /* 0 where `best` is the minimum */
} Block;

INLINE void meet(Block *block, int k, long i, Gradients g) {
    block->below[k][i] = g.below, block->above[k][i] = g.above;
    block->central[k][i] = g.central, block->barred[k][i] = g.barred;
    if (FLOORED) block->floors[k][i] = g.floor;
}

INLINE Gradients gradients_in(const Block *block, int k, long i) {
    return (Gradients){block->below[k][i], block->above[k][i], block->central[k][i],
                       FLOORED ? block->floors[k][i] : 0, block->barred[k][i]};
}

INLINE Hamiltonian hamiltonian_in(const Block *block, long i) {
    Hamiltonian h = {{block->at}};
    /* The compiler can then take what is the same at all points out of a loop. */
    ALL(n, COEFFICIENTS) h.agent.coefficients[n] = block->coefficients[n][VARIES[n] ? i : 0];
    ALL(k, MOVES) if (WEIGHED[k] && k >= AXES) h.costates[k] = block->switching[k][i];
    ALL(k, AXES) if (WEIGHED[k]) {
        h.costates[k] = block->costates[k][i];
        h.spreads[k] = block->spreads[k][i];
    }
    return h;
}

INLINE Controls best_in(const Block *block, const Agent *agent, long i) {
    Controls u;
    ALL(a, CONTROLS) u.x[a] = block->best[a][i];
    return within_ranges(agent, u);
}

/* Whether the Hamiltonian is convex over the whole range at every point, under any of its
gradients. It then has one well, and needs no scan to find it. */
INLINE int is_convex_throughout(Block *block) {
    long others = 0;
    EACH(i, block->count) {
        Hamiltonian h = hamiltonian_in(block, i);
        const double *bends = h.agent.coefficients + BENDS * BOUNDED;
        double sum = bends[0];
        ALL(k, MOVES) if (BOUNDED && STEERED[k]) {
            double one = k < AXES ? block->below[k][i] : h.costates[k];
            double other = k < AXES ? block->above[k][i] : one;
            double low = bends[2 + 2 * k], high = bends[3 + 2 * k];
            sum += least(least(one * low, one * high), least(other * low, other * high));
        }
        others += sum >= 0 ? 0 : 1;
        block->ceiling[i] = INFINITY;
    }
    return !others;
}

/* Start from the lowest point of the scan, if that shows one well and no NaN. The controls of the
last choice, which `best` holds, are a better start if they are as low. */
INLINE void start_from_scan(Block *block) {
    double values[SCANNED][BLOCK], wells[BLOCK] = {0}, is_well[BLOCK], last[BLOCK];
    Scan scans[MARKS_VARY ? BLOCK : 1]; /* all have the same ranges */
    EACH(i, MARKS_VARY ? block->count : 1) {
        const Hamiltonian h = hamiltonian_in(block, i);
        scans[i] = scan_of(&h.agent);
    }
    EACH(i, block->count) {
        Hamiltonian h = hamiltonian_in(block, i);
        Controls u = best_in(block, &h.agent, i);
        values_at(&h, 1, &u, last + i);
    }
    EACH(n, SCANNED) EACH(i, block->count) {
        Hamiltonian h = hamiltonian_in(block, i);
        Controls u = scan_point(scans + MARKS_VARY * i, n);
        values_at(&h, 1, &u, &values[n][i]);
    }
    EACH(n, SCANNED) {
        const double *here = values[n];
        EACH(i, block->count) is_well[i] = 1;
        EACH(way, AROUND) {
            const double *there = values[neighbour(n, way)];
            if (there == here) continue;
            EACH(i, block->count) is_well[i] = there[i] < here[i] ? 0 : is_well[i];
        }
        EACH(i, block->count) {
            Controls u = scan_point(scans + MARKS_VARY * i, n);
            double lower = last[i] <= here[i] ? 0 : is_well[i];
            wells[i] += isnan(here[i]) ? 2 : is_well[i];
            block->ceiling[i] = is_well[i] ? here[i] : block->ceiling[i];
            ALL(a, CONTROLS) block->best[a][i] = lower ? u.x[a] : block->best[a][i];
        }
    }
    EACH(i, block->count) block->ceiling[i] = wells[i] == 1 ? block->ceiling[i] : -INFINITY;
}

/* A step of the projected Newton method (Bertsekas, SIAM J. Control Optim. 20, 1982), from the
controls at which the terms were taken. A control that presses on an end is left out of `jet`. */
INLINE Controls stepped(const Hamiltonian *h, const Jet *terms, Controls u, Jet *jet) {
    if (OFFERED) return offered(h, terms);
    *jet = combined(h, terms);
    ALL(a, CONTROLS) if (!CLOSED && !SEPARABLE) {
        double end = jet->slope[a] > 0 ? LOW(&h->agent, a) : HIGH(&h->agent, a);
        double free = jet->slope[a] ? end - u.x[a] : 1;
        ALL(b, CONTROLS)
            jet->curvature[b][a] = jet->curvature[a][b] = free ? jet->curvature[a][b] : a == b;
        jet->slope[a] = free ? jet->slope[a] : 0;
    }
    return within_ranges(&h->agent, newton_point(*jet, u));
}

/* A move after a step, to first order. */
INLINE double move_after(const Jet *move, Controls from, Controls to) {
    double found = move->value;
    ALL(a, CONTROLS) found += move->slope[a] * (to.x[a] - from.x[a]);
    return found;
}

/* 0 if the drifts would keep their gradients, were one axis to take another. The margin is wide
unless a step is exact. It then covers a slight change along the other axes. */
INLINE double turned(const Hamiltonian *h, const Gradients *gradients, const Jet *terms,
                     Controls from, int axis, double other) {
    Hamiltonian tried = *h;
    Jet jet;
    double gap = other - h->costates[axis], changes[AXES] = {0}, pull = 0, margin = 0;
    tried.costates[axis] += (SEPARABLE ? 1.1 : 2) * gap;
    Controls to = stepped(&tried, terms, from, &jet);
    ALL(k, AXES) if (WEIGHED[k] && (SEPARABLE || k == axis))
        changes[k] = fabs(met(gradients[k], move_after(terms + 1 + k, from, to)) - h->costates[k]);
    ALL(a, CONTROLS) margin += 0.05 * fabs(gap * terms[1 + axis].slope[a]);
    ALL(k, AXES) if (k != axis) ALL(a, CONTROLS) pull += changes[k] * fabs(terms[1 + k].slope[a]);
    return changes[axis] + (SEPARABLE ? greatest(0, pull - margin) : 0);
}

/* 0 if a last step has ended at the minimum, given the jet that it was taken by. Doubts are added
up, as compilers vectorise that more surely than logic. */
INLINE double doubt(const Hamiltonian *h, const Gradients *gradients, const Jet *terms, Jet jet,
                    Controls from, Controls to, double ceiling) {
    Jet whole = combined(h, terms);
    double sum = OFFERED || is_convex(QUADRATIC ? &whole : &jet) ? 0 : 1;
    sum += is_small(&h->agent, from, to, TOLERANCE) ? 0 : 1;
    ALL(a, CONTROLS) if (!OFFERED) sum += lacking(h, to, terms, &whole, a);
    ALL(a, CONTROLS) if (!QUADRATIC) sum += isnan(whole.slope[a]) ? 1 : 0;
    ceiling += 1e-9 * fabs(whole.value);
    ALL(k, AXES) if (WEIGHED[k]) {
        Gradients g = gradients[k];
        double drift = move_after(terms + 1 + k, from, to);
        sum += fabs(met(g, drift) - h->costates[k]) + greatest(0, drift * g.barred);
        /* At a concave kink of the value, the other way may have a well too. */
        double turns = turned(h, gradients, terms, from, k, g.above);
        turns += turned(h, gradients, terms, from, k, g.below);
        sum += least(turns, greatest(0, g.below - g.above));
        /* The scan was under the central gradient. */
        ceiling += fabs((g.above - g.below) * drift);
    }
    return QUADRATIC || OFFERED ? sum : sum + greatest(0, whole.value - ceiling);
}

/* As `find_plain_minima`, where the best controls under each gradient are known at once. */
INLINE void compare_ways(Block *block, int k, int concave) {
    INDEPENDENT(i, block->count) {
        Hamiltonian h = hamiltonian_in(block, i);
        Gradients g = gradients_in(block, k, i);
        Controls idle = within_ranges(&h.agent, (Controls){{0}}), best[3];
        /* Without a floor no drift meets the central gradient, so the third way costs nothing. */
        double gradients[3] = {g.above, g.below, FLOORED ? g.central : g.above}, drifts[3], sum = 0;
        Jet terms[TERMS], jet;
        differentiate(&h.agent, idle, terms);
        ALL(way, 3) {
            h.costates[k] = gradients[way];
            best[way] = stepped(&h, terms, idle, &jet);
            if (!OFFERED && concave) { /* then an end is the best, unless the two nearly tie */
                double low = LOW(&h.agent, 0), high = HIGH(&h.agent, 0), bend = jet.curvature[0][0];
                double tilt = jet.slope[0] + bend * ((low + high) / 2 - idle.x[0]);
                best[way].x[0] = bend > 0 ? best[way].x[0] : tilt > 0 ? low : high;
                sum += greatest(0, -bend * (high - low) / 8 - fabs(tilt));
            }
            drifts[way] = move_after(terms + 1 + k, idle, best[way]);
        }
        double rise = greatest(0, drifts[0] - g.floor), fall = greatest(0, -drifts[1] - g.floor);
        double beyond = fabs(drifts[2]) - g.floor;
        Controls u = {{rise ? best[0].x[0] : fall ? best[1].x[0] : best[2].x[0]}};
        h.costates[k] = rise ? g.above : fall ? g.below : g.central;
        /* If each way's best goes the other way, agents hold still, which only one control does. */
        double held = PRICED || concave || g.floor ? 0 : greatest(0, least(-drifts[0], drifts[1]));
        double still = idle.x[0] - terms[1 + k].value * (1 / terms[1 + k].slope[0]);
        u.x[0] = held ? still : u.x[0];
        sum += held ? 0 : least(rise, fall) + greatest(0, rise + fall ? -beyond : beyond);
        sum += greatest(0, drifts[2] * g.barred);
        if (!OFFERED) {
            jet = combined(&h, terms);
            jet.slope[0] = held ? 0 : jet.slope[0] + jet.curvature[0][0] * (u.x[0] - idle.x[0]);
            sum += lacking(&h, u, terms, &jet, 0);
            sum += concave ? 0 : greatest(0, -jet.curvature[0][0]);
        }
        block->best[0][i] = u.x[0], block->costates[k][i] = h.costates[k], block->doubts[i] = sum;
    }
}

/* As `find_plain_minima`, by Newton's steps from the controls that `best` holds. */
INLINE void take_newton_steps(Block *block) {
    _Pragma("GCC unroll 1") EACH(step, PLAIN_STEPS) INDEPENDENT(i, block->count) {
        Hamiltonian h = hamiltonian_in(block, i);
        Jet terms[TERMS], jet;
        Controls from = best_in(block, &h.agent, i);
        differentiate(&h.agent, from, terms);
        Controls to = stepped(&h, terms, from, &jet);
        ALL(a, CONTROLS) block->best[a][i] = to.x[a];
        ALL(k, AXES) if (WEIGHED[k])
            block->costates[k][i] =
                met(gradients_in(block, k, i), move_after(terms + 1 + k, from, to));
    }
    INDEPENDENT(i, block->count) {
        Hamiltonian h = hamiltonian_in(block, i);
        Jet terms[TERMS], jet;
        Controls from = best_in(block, &h.agent, i);
        differentiate(&h.agent, from, terms);
        Controls to = stepped(&h, terms, from, &jet);
        Gradients gradients[AXES];
        ALL(k, AXES) if (WEIGHED[k]) gradients[k] = gradients_in(block, k, i);
        block->doubts[i] = doubt(&h, gradients, terms, jet, from, to, block->ceiling[i]);
        ALL(a, CONTROLS) block->best[a][i] = to.x[a];
    }
}

/* Fill `best`, `costates` and `doubts`. */
INLINE void find_plain_minima(Block *block) {
    if (CLOSED) { /* the first point tells which of the two loops will leave few doubts */
        Hamiltonian h = hamiltonian_in(block, 0);
        Jet terms[TERMS];
        differentiate(&h.agent, within_ranges(&h.agent, (Controls){{0}}), terms);
        int k = LONE_AXIS * CLOSED, concave = !OFFERED && terms->curvature[0][0] < 0;
        return concave ? compare_ways(block, k, 1) : compare_ways(block, k, 0);
    }
    for (int scanning = !BOUNDED || !is_convex_throughout(block);; scanning = 1) {
        memcpy(block->costates, block->central, sizeof block->costates);
        if (scanning && !QUADRATIC && !OFFERED) start_from_scan(block);
        take_newton_steps(block);
        /* Where the last choice was a poor start, a scan is quicker than taking points singly. */
        long doubts = 0;
        if (!scanning) EACH(i, block->count) doubts += block->doubts[i] != 0;
        if (doubts <= block->count / 32) return;
    }
}
