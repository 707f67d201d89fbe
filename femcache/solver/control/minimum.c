/* The global minimum of the Hamiltonian over a box of up to three controls, at one point.

With one-sided gradients ∂⁺v and ∂⁻v, the upwind Hamiltonian of a drift b is

    b⁺ ∂⁺v − b⁻ ∂⁻v = b · (∂⁺v + ∂⁻v) / 2 + |b| · (∂⁺v − ∂⁻v) / 2 = b · costate + speed · gap

A scan of the box finds the wells, and the two deepest are each refined by Newton's method in a
trust region (Nocedal and Wright, Numerical Optimization, 2006, chapter 4). A well that is narrower
than the scan's spacing can be missed. A convex quadratic cost with affine moves needs no scan.
*/

/* Points of the scan along each control: narrower wells against time. */
enum { SCAN = CONTROLS == 1 ? 17 : CONTROLS == 2 ? 7 : 5 };
enum { SCANNED = CONTROLS == 1 ? SCAN : CONTROLS == 2 ? SCAN * SCAN : SCAN * SCAN * SCAN };
enum { AROUND = CONTROLS == 1 ? 3 : CONTROLS == 2 ? 9 : 27 }; /* a point of it, with itself */
enum { MOST_STEPS = 60 };    /* backtracking to a corner needs about half of these */
enum { MOST_SWEEPS = 1000 }; /* of coordinate descent, which nearly always needs a few */
static const double TOLERANCE = QUADRATIC ? 1e-11 : 1e-5; /* of the last step, which squares it */

typedef struct {
    Agent agent;
    double costates[MOVES], gaps[AXES], floors[AXES];
} Hamiltonian;

/* The controls as shares of their ranges, from 0 to 1. */
typedef struct {
    double x[CONTROLS];
} Shares;

typedef struct {
    Shares best, second;
    double excess; /* the second's value over the best's; infinite where there is only one */
} Wells;

/* The larger of |drift| and a floor, with its corners rounded for Newton's method. */
typedef struct {
    double value, slope, curvature;
} Speed;

INLINE Speed rounded_speed(double drift, double floor, double rounding) {
    double beyond = fabs(drift) - floor, bend = 0.5 / rounding;
    double share = clip(0.5 + beyond * bend, 0, 1);
    double value = floor + greatest(beyond - rounding, 0) + rounding * share * share;
    return (Speed){value, copysign(share, drift), 0 < share && share < 1 ? bend : 0};
}

INLINE Speed speed_along(const Hamiltonian *h, int axis, double drift) {
    return rounded_speed(drift, h->floors[axis], h->agent.at->rounding[axis]);
}

/* A parabola that is 0 at either end makes a linear control continuous in the costates. */
INLINE double smoothing(const Points *at, Shares shares) {
    double sum = 0;
    ALL(a, CONTROLS) sum += at->smoothing[a] / 2 * shares.x[a] * (shares.x[a] - 1);
    return sum;
}

/* The Hamiltonian of a set of controls, without the part that no control changes. */
INLINE double value_of(const Hamiltonian *h, Shares shares, const double *terms) {
    const double *moves = terms + 1;
    double value = terms[0] + smoothing(h->agent.at, shares);
    ALL(k, MOVES) if (STEERED[k]) value += moves[k] * h->costates[k];
    ALL(k, AXES) if (STEERED[k]) value += speed_along(h, k, moves[k]).value * h->gaps[k];
    return value;
}

/* Python answers all of the sets at once. In C, one loop for the whole can be vectorised. */
INLINE void values_at(const Hamiltonian *h, int count, const Shares *shares, double *values) {
#if COMPILED
    EACH(n, count) {
        double controls[CONTROLS], terms[TERMS];
        controls_at(&h->agent, shares[n].x, controls);
        evaluate(&h->agent, 1, controls, terms);
        values[n] = value_of(h, shares[n], terms);
    }
#else
    double controls[count][CONTROLS], terms[count][TERMS];
    EACH(n, count) controls_at(&h->agent, shares[n].x, controls[n]);
    evaluate(&h->agent, count, controls[0], terms[0]);
    EACH(n, count) values[n] = value_of(h, shares[n], terms[n]);
#endif
}

INLINE double move_at(const Hamiltonian *h, Shares shares, int move) {
    double controls[CONTROLS], terms[TERMS];
    controls_at(&h->agent, shares.x, controls);
    evaluate(&h->agent, 1, controls, terms);
    return terms[1 + move];
}

/* sum += factor · term + curvature · (its slope)², the jet of a function of that term. */
INLINE void add_jet(Jet *sum, double factor, double curvature, const Jet *term) {
    ALL(a, CONTROLS) {
        sum->slope[a] += factor * term->slope[a];
        ALL(b, CONTROLS) {
            sum->curvature[a][b] += curvature * term->slope[a] * term->slope[b];
            if (!QUADRATIC) sum->curvature[a][b] += factor * term->curvature[a][b];
        }
    }
}

/* The Hamiltonian's jet, but for the speeds. */
INLINE Jet smooth_part(const Hamiltonian *h, Shares shares, const Jet *terms) {
    const Points *at = h->agent.at;
    Jet sum = terms[0];
    sum.value += smoothing(at, shares);
    ALL(a, CONTROLS) {
        sum.slope[a] += at->smoothing[a] * (shares.x[a] - 0.5);
        sum.curvature[a][a] += at->smoothing[a];
    }
    ALL(k, MOVES) if (STEERED[k]) {
        sum.value += h->costates[k] * terms[1 + k].value;
        add_jet(&sum, h->costates[k], 0, terms + 1 + k);
    }
    return sum;
}

/* The Hamiltonian's jet. `piece` numbers the parts of the speeds that it lies on. */
INLINE Jet jet_at(const Hamiltonian *h, Shares shares, int exact, int *piece) {
    Jet terms[TERMS];
    if (exact) differentiate(&h->agent, shares.x, terms);
    else take_differences(&h->agent, shares.x, terms);
    Jet sum = smooth_part(h, shares, terms);
    *piece = 0;
    ALL(k, AXES) if (STEERED[k]) {
        Speed speed = speed_along(h, k, terms[1 + k].value);
        sum.value += h->gaps[k] * speed.value;
        add_jet(&sum, h->gaps[k] * speed.slope, h->gaps[k] * speed.curvature, terms + 1 + k);
        *piece = 5 * *piece + (speed.curvature ? 1 : 2) * ((speed.slope > 0) - (speed.slope < 0));
    }
    return sum;
}

/* Whether a jet is convex, and not so nearly flat that coordinate descent would crawl. */
INLINE int is_convex(const Jet *jet) {
    Jet rest = *jet;
    int convex = 1;
    ALL(a, CONTROLS) {
        convex &= rest.curvature[a][a] > 1e-6 * fabs(jet->curvature[a][a]);
        ALL(b, CONTROLS) if (b > a) {
            double factor = rest.curvature[b][a] / rest.curvature[a][a];
            ALL(c, CONTROLS) rest.curvature[b][c] -= factor * rest.curvature[a][c];
        }
    }
    return convex;
}

/* The step to the minimum of a convex jet, by Gauss's elimination. */
INLINE Shares newton_step(Jet jet) {
    Shares step;
    ALL(a, CONTROLS) ALL(b, CONTROLS) if (b > a) {
        double factor = jet.curvature[b][a] / jet.curvature[a][a];
        jet.slope[b] -= factor * jet.slope[a];
        ALL(c, CONTROLS) jet.curvature[b][c] -= factor * jet.curvature[a][c];
    }
    ALL(back, CONTROLS) {
        int a = CONTROLS - 1 - back;
        ALL(b, CONTROLS) if (b > a) jet.slope[a] += jet.curvature[a][b] * step.x[b];
        step.x[a] = -jet.slope[a] / jet.curvature[a][a];
    }
    return step;
}

/* The minimum of the jet at `centre`, in the box and within a radius of `start`. */
INLINE Shares model_minimum(const Jet *jet, Shares centre, Shares start, double radius) {
    Shares low, high, found = start;
    ALL(a, CONTROLS) low.x[a] = greatest(start.x[a] - radius, 0);
    ALL(a, CONTROLS) high.x[a] = least(start.x[a] + radius, 1);
    if (CONTROLS > 1 && is_convex(jet)) {
        Shares step = newton_step(*jet);
        int inside = 1;
        ALL(a, CONTROLS) {
            found.x[a] = clip(centre.x[a] + step.x[a], low.x[a], high.x[a]);
            inside &= found.x[a] == centre.x[a] + step.x[a];
        }
        if (inside) return found;
    }
    /* One control at a time, until none moves. Where it is concave, that leads to the edge. */
    EACH(sweep, CONTROLS > 1 ? MOST_SWEEPS : 1) {
        double moved = 0;
        ALL(a, CONTROLS) {
            double slope = jet->slope[a];
            ALL(b, CONTROLS) slope += jet->curvature[a][b] * (found.x[b] - centre.x[b]);
            double wanted = found.x[a] - slope / greatest(jet->curvature[a][a], 1e-200);
            wanted = clip(wanted, low.x[a], high.x[a]);
            moved = greatest(moved, fabs(wanted - found.x[a]));
            found.x[a] = wanted;
        }
        if (moved < 1e-13) break;
    }
    return found;
}

INLINE double distance(Shares first, Shares second) {
    double largest = 0;
    ALL(a, CONTROLS) largest = greatest(largest, fabs(first.x[a] - second.x[a]));
    return largest;
}

/* The nearest controls at which derivatives may be taken. */
INLINE Shares centre_for(Shares shares) {
    ALL(a, CONTROLS) shares.x[a] = clip(shares.x[a], DERIVED_WITHIN, 1 - DERIVED_WITHIN);
    return shares;
}

/* The value of some controls, from the jet at their centre. */
INLINE double value_beside(const Jet *jet, Shares centre, Shares shares) {
    double value = jet->value;
    ALL(a, CONTROLS) if (!QUADRATIC) {
        double offset = shares.x[a] - centre.x[a];
        value += offset ? offset * (jet->slope[a] + jet->curvature[a][a] * offset / 2) : 0;
    }
    return value;
}

/* Go from a start to a local minimum, and give its value. */
INLINE double descend(const Hamiltonian *h, Shares *best, double radius) {
    double lowest = INFINITY;
    Shares trial = *best;
    int piece, exact_on = INT_MIN;
    EACH(step, MOST_STEPS) {
        Shares centre = centre_for(trial);
        Jet jet = jet_at(h, centre, 1, &piece);
        /* A derivative can overflow where its formula does not, as in a steep logistic. */
        double sum = 0;
        ALL(a, CONTROLS) sum += jet.slope[a] + jet.curvature[a][a];
        if (COMPILED && !QUADRATIC && !isfinite(sum)) jet = jet_at(h, centre, 0, &piece);
        double value = value_beside(&jet, centre, trial);
        if (QUADRATIC && piece == exact_on) {
            *best = trial;
            return value;
        }
        if (!(value <= lowest + 1e-14 * fabs(value))) { /* it is worse, so go back */
            ALL(a, CONTROLS) trial.x[a] = (3 * best->x[a] + trial.x[a]) / 4;
            radius = distance(trial, *best);
            exact_on = INT_MIN;
            if (radius > TOLERANCE / 100) continue;
            break;
        }
        *best = trial;
        lowest = value;
        trial = model_minimum(&jet, centre, trial, radius);
        double size = distance(trial, *best);
        if (size < least(TOLERANCE, radius / 2)) {
            *best = trial;
            break;
        }
        exact_on = size < 0.999 * radius && is_convex(&jet) ? piece : INT_MIN;
        radius = greatest(radius, least(2 * size, 0.5));
    }
    return lowest;
}

/* The two deepest local minima from some starts. */
INLINE Wells refined(const Hamiltonian *h, int count, const Shares *starts, double radius) {
    Wells wells = {starts[0], starts[0], INFINITY};
    double lowest = INFINITY;
    _Pragma("GCC unroll 1") EACH(n, count) {
        Shares found = starts[n];
        double value = descend(h, &found, radius);
        int deeper = !n || value < lowest;
        if (n && distance(found, wells.best) > 1e-6 && value - lowest < wells.excess) {
            wells.second = deeper ? wells.best : found;
            wells.excess = fabs(value - lowest);
        }
        if (deeper) wells.best = found, lowest = value;
    }
    return wells;
}

INLINE Shares scan_point(int n) {
    Shares point;
    for (int a = CONTROLS - 1; a >= 0; a--, n /= SCAN) point.x[a] = n % SCAN * (1.0 / (SCAN - 1));
    return point;
}

static int neighbour(int n, int way) {
    int other = 0;
    for (int stride = 1; stride < SCANNED; stride *= SCAN, way /= 3)
        other += stride * (int)clip(n / stride % SCAN + way % 3 - 1, 0, SCAN - 1);
    return other;
}

/* Whether no neighbour in the scan is lower. Of equal ones, only the first counts. */
static int is_well(const double *values, int n) {
    EACH(way, AROUND) {
        int other = neighbour(n, way);
        if (values[other] < values[n] || (values[other] == values[n] && other < n)) return 0;
    }
    return 1;
}

/* The best controls are NaN if any value is. */
OUTLINE Wells scanned(Hamiltonian h) {
    Shares points[SCANNED], starts[2];
    double values[SCANNED], depths[2] = {INFINITY, INFINITY};
    EACH(n, SCANNED) points[n] = scan_point(n);
    values_at(&h, SCANNED, points, values);
    starts[0] = points[0];
    EACH(n, SCANNED) {
        if (isnan(values[n])) {
            ALL(a, CONTROLS) starts[0].x[a] = NAN;
            return (Wells){starts[0], starts[0], INFINITY};
        }
        /* Most points fail against the next one, which is quick to see. */
        if (n % SCAN < SCAN - 1 && values[n + 1] < values[n]) continue;
        if (!(values[n] < depths[1]) || !is_well(values, n)) continue;
        int rank = values[n] >= depths[0];
        if (!rank) starts[1] = starts[0], depths[1] = depths[0];
        starts[rank] = points[n];
        depths[rank] = values[n];
    }
    return refined(&h, 1 + (depths[1] < INFINITY), starts, 1.0 / (SCAN - 1));
}

/* A quadratic game's jet, with the most concave curvature that its speeds have anywhere. */
INLINE Jet flattest(const Hamiltonian *h, Jet smooth, const Jet *terms) {
    ALL(k, AXES) if (STEERED[k])
        add_jet(&smooth, 0, least(h->gaps[k], 0) * (0.5 / h->agent.at->rounding[k]), terms + 1 + k);
    return smooth;
}

INLINE Wells wells_of(const Hamiltonian *h) {
    if (!QUADRATIC) return scanned(*h);
    Shares origin = {{0}}, starts[3];
    Jet terms[TERMS];
    differentiate(&h->agent, origin.x, terms);
    Jet smooth = smooth_part(h, origin, terms), least_convex = flattest(h, smooth, terms);

    /* At a concave kink of the value, there may be a well on either side of the steepest ridge.
    Under a floor of the speed the ridge has a flat top, which may hold a third. */
    double ridge[CONTROLS] = {0}, steepest = 0;
    int flat = 0;
    ALL(k, AXES) if (STEERED[k]) {
        const Jet *drift = terms + 1 + k;
        double bend = least(h->gaps[k], 0) / h->agent.at->rounding[k], steepness = 0;
        ALL(a, CONTROLS) steepness += bend * drift->slope[a] * drift->slope[a];
        if (steepness < steepest) ALL(a, CONTROLS) ridge[a] = h->gaps[k] * drift->slope[a];
        flat |= h->floors[k] > h->agent.at->rounding[k];
        steepest = least(steepest, steepness);
    }
    int count = is_convex(&least_convex) ? 1 : 2 + flat;
    if (count > 1 && !is_convex(&smooth)) return scanned(*h);
    EACH(side, count) {
        Jet tilted = smooth;
        double tilt = count > 1 ? 2.0 * side / (count - 1) - 1 : 0;
        ALL(a, CONTROLS) tilted.slope[a] += tilt * ridge[a];
        starts[side] = model_minimum(&tilted, origin, origin, 1);
    }
    return refined(h, count, starts, 2);
}
